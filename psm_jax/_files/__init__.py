"""Paths on disk: writing the current format, and opening any."""
