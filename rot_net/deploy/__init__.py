"""Service files, and the Compose file or Swarm stack that runs them."""
