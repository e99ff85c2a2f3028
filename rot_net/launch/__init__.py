"""Starts a run: with no network, on a simulated clock, on one loop, in processes or in containers."""
