"""Finds the LFO phases and the latency at which a known model matches a take."""
