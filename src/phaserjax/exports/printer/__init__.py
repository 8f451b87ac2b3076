"""Prints traced JAX functions as C or JavaScript: `lowering`, and then `statements`."""
