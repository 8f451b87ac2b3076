"""How voices are found in a take, fitted, and locked to another."""
