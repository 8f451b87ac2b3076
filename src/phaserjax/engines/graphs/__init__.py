"""Plays a graph of blocks. Nothing here knows any block by name."""
