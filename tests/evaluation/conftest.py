from tests.distributed.shared import ray_cluster  # noqa: F401
