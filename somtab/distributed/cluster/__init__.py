"""Joining or starting a Ray cluster, and what a run asks of it."""
