"""`python -m tests.distributed.paced ...` is `somtab ...` with a slow prior, so waiting for a run costs little."""

from functools import partial

from somtab.cli.main import main
from somtab.distributed.tasks import queue_manager
from tests.distributed.actors import Slow

start_slow_queue = partial(queue_manager.start_queue, actor_class=Slow)

if __name__ == "__main__":
    queue_manager.start_queue = start_slow_queue
    main()
