"""Solving on an active set: working sets, the exact solve and Newton's method."""
