"""Levenberg–Marquardt on the samples engine, for any core and any modulation."""
