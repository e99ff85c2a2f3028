"""One running service, its file, and the observer."""
