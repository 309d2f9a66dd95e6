"""Compile once: the programs of plain calls, kept in memory and on disk."""

from .program import Program

__all__ = ["Program"]
