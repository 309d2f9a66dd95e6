"""The driving of a run: the one loop, its returns to the data, and the calls that make it."""
