"""A model's formulation, which is made once and lives as long as the model does."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

from .._programs import Program
from .._xla.host import fetched, is_traced
from .formulation import Formulated, Live
from .model import Model
from .padding import AnyModel, Padding, viewing


class Prepared(NamedTuple):
    formulation: Formulated
    padding: Padding


# Not in the path's pytree, where the padding would show.
_prepared: weakref.WeakKeyDictionary[Model, Prepared] = weakref.WeakKeyDictionary()


@Program
def _formulate(model: Model, live: Live) -> Formulated:
    return model.formulate(live)


def prepared(model: Model) -> Prepared:
    if model in _prepared:
        return _prepared[model]
    if is_traced(model):  # not kept, since it may belong to a trace that the model outlives
        padding = Padding.least(model)
        return Prepared(_formulate(padding.model(model), padding.live(model)), padding)
    padding = Padding.to_size_class(model)
    formulation = _formulate(padding.model(fetched(model)), padding.live(model))
    return keep(model, Prepared(formulation, padding))


def adopted(
    model: AnyModel, padding: Padding, meanwhile: Callable[[Formulated], None]
) -> tuple[AnyModel, Prepared]:
    """A prepared copy of a plain call's model. `meanwhile` gets the formulation's shapes early."""
    padded, live = padding.model(fetched(model)), padding.live(model)
    formulation, model = _formulate.overlapping(meanwhile, padded, live), viewing(model, padded)
    return model, keep(model, Prepared(formulation, padding))


def keep(model: Model, value: Prepared) -> Prepared:
    _prepared[model] = value
    return value
