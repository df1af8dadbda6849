"""Operators from users' own code, and the probes that test them."""
