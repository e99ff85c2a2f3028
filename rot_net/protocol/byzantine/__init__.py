"""Byzantine nodes: how one is played, and how one is named from its record."""
