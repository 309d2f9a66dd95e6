"""What kinds of model have in common. A model itself is one file in `_models`."""
