"""Runs the protocol: with no network, on a simulated clock, on one loop, in processes or in containers."""
