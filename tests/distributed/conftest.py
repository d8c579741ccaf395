"""Fixtures for tests that need Ray."""

from tests.distributed.shared import ray_cluster

__all__ = ["ray_cluster"]
