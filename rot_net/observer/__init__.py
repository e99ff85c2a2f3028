"""Gathers the services' reports into an outcome, and names Byzantine services."""
