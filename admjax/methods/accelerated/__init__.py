"""The method `Accelerated`, and its pieces."""
