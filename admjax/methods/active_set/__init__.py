"""Expensive cures for a solve that is slow."""
