"""The checks before a long run."""
