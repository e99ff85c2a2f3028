"""The problem, its settings, and each service's own share of its data. No I/O."""
