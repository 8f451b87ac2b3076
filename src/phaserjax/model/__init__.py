"""The model: parameters in physical units, and their frequency response."""
