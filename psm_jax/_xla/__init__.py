"""Arithmetic, batches and compiles in JAX. Nothing here knows of linear programs."""
