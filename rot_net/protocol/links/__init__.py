"""Reliable links: ordered streams of messages over packets that may be lost, doubled or reordered."""
