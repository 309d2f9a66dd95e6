"""`python -m psm_jax check`: is the package right, and how fast is it, on this device?"""

from .cases import CASES
from .report import main

__all__ = ["CASES", "main"]
