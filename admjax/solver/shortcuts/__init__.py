"""Quick ways to a likely answer, for `verify` to judge. ADM goes on with any that it refuses."""
