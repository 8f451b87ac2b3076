"""Uni-Vibes, and phasers and wahs of second-order stages: swept filters in series."""
