"""Aids for training networks: random pedals with labels, and curves for TensorBoard."""
