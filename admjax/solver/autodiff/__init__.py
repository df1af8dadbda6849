"""The derivative of a solve, from the equations that its answer meets."""
