"""What the experiments share: the runner, the audio, the scoring and the oracles."""
