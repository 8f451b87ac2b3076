"""From a take to a track of the control, and from a track to a modulation."""
