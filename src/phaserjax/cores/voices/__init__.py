"""Parallel voices: an ensemble, a rotary speaker, a harmonic tremolo, a through-zero flanger."""
