"""One short file a model: its operator, its costs and its start."""
