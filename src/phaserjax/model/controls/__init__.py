"""What a player turns: the model's own knobs, and a captured pedal's pots."""
