"""Races and sweeps on pictures."""
