"""The order in which a fit, or an evaluation, does things."""
