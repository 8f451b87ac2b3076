"""Wahs: a resonant filter, whose control is its cutoff."""
