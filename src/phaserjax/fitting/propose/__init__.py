"""The proposals that any core shares: first starts, sweeps, mends and pruning."""
