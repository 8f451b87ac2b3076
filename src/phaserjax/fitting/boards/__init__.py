"""Fits what else is in series with a pedal: another pedal, an echo, a room, a drive, a cabinet."""
