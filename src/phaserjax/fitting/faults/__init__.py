"""Faults in a take that only show against a model: hum, dropouts, and stretches that differ."""
