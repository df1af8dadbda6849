"""Seeded random problems, on which `converged` and `gap` are held to an independent solver."""
