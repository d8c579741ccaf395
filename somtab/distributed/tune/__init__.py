"""Sweeps, ablations, scaling studies and evaluations as Ray jobs."""
