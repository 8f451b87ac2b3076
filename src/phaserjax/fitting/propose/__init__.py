"""The proposals that any core shares: first starts, sweeps, repairs and pruning."""
