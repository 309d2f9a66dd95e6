import jax

from psm_jax._xla.arrays import Struct


class First(Struct):
    value: float


class Second(Struct):
    value: float


def test_classes_with_the_same_fields_never_share_a_program():
    assert jax.tree.structure(First(1.0)) != jax.tree.structure(Second(1.0))
    is_first = jax.jit(lambda struct: isinstance(struct, First))
    assert is_first(First(1.0)) and not is_first(Second(1.0))
