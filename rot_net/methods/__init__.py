"""The interface that an algorithm implements, and the two that are built in."""
