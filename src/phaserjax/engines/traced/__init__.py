"""The parts of `traced`: recursions that JAX can batch and differentiate, on any device."""
