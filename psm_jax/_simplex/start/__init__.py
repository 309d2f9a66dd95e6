"""The optimum at fixed costs, and the searches for the basis from which a path starts."""
