"""Derivatives of a solve: how right they are, what they cost, and a race."""
