"""Files: audio, models, checkpoints and exports."""
