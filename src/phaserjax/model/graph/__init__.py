"""Models that are built from blocks. `phaserjax.blocks` has the public names."""
