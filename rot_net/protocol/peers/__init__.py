"""A service's state machine joined to its links: epochs, the failure detector and fail-over."""
