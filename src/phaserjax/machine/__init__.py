"""What this process may use of its machine, and what SLURM says of it."""
