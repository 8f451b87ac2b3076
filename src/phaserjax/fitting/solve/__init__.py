"""The one least-squares solver. It knows nothing of what a parameter means."""
