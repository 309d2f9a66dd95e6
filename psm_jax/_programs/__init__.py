"""Compile once: the programs of plain calls, kept in memory and on disk."""

from .program import Program, cold, compiles, hot
from .stopwatch import share_on_host

__all__ = ["Program", "cold", "compiles", "hot", "share_on_host"]
