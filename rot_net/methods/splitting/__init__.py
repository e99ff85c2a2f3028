"""Douglas–Rachford splitting, the default method."""
