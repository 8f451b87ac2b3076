"""Tremolos: a gain, whose control is its level."""
