"""From a model to a path, and from a path to its values: the same way for every model."""
