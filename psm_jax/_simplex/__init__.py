"""The parametric simplex engine. It knows nothing of statistics."""
