"""The game and its numerics. Nothing here does I/O or reads a clock."""
