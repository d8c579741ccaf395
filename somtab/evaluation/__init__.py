"""Data sets, baselines, metrics, and the harness that runs every method on every data set."""
