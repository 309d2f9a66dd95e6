"""Benchmarks, and the independent references that they share with the tests."""
