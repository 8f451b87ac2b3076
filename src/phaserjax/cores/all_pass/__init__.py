"""Phasers: a cascade of first-order all-passes, whose control is their break frequency."""
