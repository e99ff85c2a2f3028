"""Central solvers, which see the whole problem."""
