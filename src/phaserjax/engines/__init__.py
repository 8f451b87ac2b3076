"""Engines: from a model and dry audio to wet audio."""
