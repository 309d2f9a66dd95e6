"""The problem, and the linear algebra of its bases."""
