"""Tasks from a user's own generators and tables."""
