"""The stages of a solve. Each takes a run, or starts one, and returns it."""
