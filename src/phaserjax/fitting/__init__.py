"""Fitting: from two recordings to a model."""
