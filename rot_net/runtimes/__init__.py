"""The places where a prepared run is played: a simulated clock, one loop, or a process for each service."""
