"""The constrained problems on a Gram matrix XᵀX, which is not formed if X is wide."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._simplex import routes
from .._simplex.problem.operators import Gram, RidgedGram
from .._simplex.problem.scaling import Scales, reciprocals
from .._solving.model import Model, Sizes
from .._xla.arrays import Scalar
from .._xla.kernels import reduced


class GramModel(Model):
    """A model whose operator is the Gram matrix of data with n rows and d columns."""

    columns: ClassVar[tuple[str, ...]] = ("d",)
    rows: ClassVar[tuple[str, ...]] = ("d",)

    def rank(self, sizes: Sizes) -> int:
        return min(sizes["n"], sizes["d"])

    def repays_forming(self, count: int) -> bool:
        return routes.batch_forms_gram(self.sizes["n"], self.sizes["d"], self.dtype, count)

    def work(self, sizes: Sizes, slots: int) -> int:
        n, d = sizes["n"], sizes["d"]
        return 2 * n * d + 10 * slots * n if n <= d else 10 * slots * d + n * d // 2


def normalised_gram(
    design: Float[Array, "n d"],
    response: Float[Array, " n"],
    offset: Float[Array, " d"],
    ridge: Scalar | None = None,
) -> tuple[Gram, Scales]:
    """XᵀX + ρI, with a diagonal of about one. A scale is not finite if its column is not."""
    # A lone sum down the columns is ten times slower in JAX 0.10, and squares can underflow.
    peaks, squares = reduced(maxima=[jnp.abs(design)], sums=[design**2])
    scale = reciprocals(jnp.maximum(jnp.sqrt(squares if ridge is None else squares + ridge), peaks))
    # Flat, XLA transposes and scales in one pass, and so makes one copy of X and not two.
    features = jax.lax.optimization_barrier((design.T * scale[:, None]).ravel())
    parts = offset * scale, features.reshape(design.shape[::-1]), response
    gram = Gram(*parts) if ridge is None else RidgedGram(*parts, ridge=ridge * scale * scale)
    return gram.formed_if_cheaper(), (scale, scale)
