"""The default method, and its pieces."""
