from tests.distributed.shared import ray_cluster  # noqa: F401
from tests.storage.s3 import s3, s3_server  # noqa: F401
