"""What can be done with a known model and the wet side alone: locking it, and undoing it."""
