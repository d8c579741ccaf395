"""Adapting a pretrained model to one table, on one machine."""
