"""One node of `local.py`'s cluster. Its argument is the node's Ray parameters, as JSON.

`ray start --address` always listens on the machine's outside address, so nodes are made the way
that `ray.cluster_utils` makes them.
"""

import json
import signal
import sys

from ray._private.node import Node
from ray._private.parameter import RayParams
from ray._private.utils import write_ray_address

if __name__ == "__main__":
    parameters = RayParams(**json.loads(sys.argv[1]))
    node = Node(parameters, head=parameters.gcs_address is None, shutdown_at_exit=True, spawn_reaper=True)
    if node.head:
        # Without this file Ray hands a job the address of any cluster that it finds on the machine.
        write_ray_address(node.gcs_address, node.get_temp_dir_path())
    print("The node is up.", flush=True)
    signal.pause()
