"""Applying a pretrained model to a table."""
