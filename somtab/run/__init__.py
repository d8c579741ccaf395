"""A run's life: its folder, lock, status, snapshots and publishing. Nothing here imports Ray."""
