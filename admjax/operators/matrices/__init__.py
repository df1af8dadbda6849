"""Operators that hold their entries, dense or sparse, and their factorisation."""
