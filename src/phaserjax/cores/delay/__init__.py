"""Flangers, choruses and vibratos: a delay line, whose control is its delay."""
