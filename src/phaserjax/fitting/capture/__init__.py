"""One joint fit of takes at several settings, which learns what the pedal's own pots do."""
