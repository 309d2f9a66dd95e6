"""The search for a first optimal basis of a general problem."""
