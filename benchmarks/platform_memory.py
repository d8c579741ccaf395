"""Whether memory stays flat over a long run: `python -m benchmarks.platform_memory [key=value ...]`.

It trains the `smoke` model for 2,000 steps, on tasks large enough that their chunks go through the object store.
"""

import sys
import tempfile
from collections.abc import Sequence

import psutil
from ray._private.internal_api import get_memory_info_reply, get_state_from_address

from somtab.cli.output import print_table
from somtab.config.load import load_recipe
from somtab.distributed.cluster.connect import connect
from somtab.distributed.train.pretrain import pretrain
from somtab.run.events import Event, Progress
from somtab.run.status import read_status
from somtab.storage.folder import open_folder

STEPS, SAMPLES = 2000, 8
KEYS = (
    # The run has steps to spare, so that the last sample is of a full queue and of workers that still run.
    *(f"run.steps={2 * STEPS}", f"run.stop_after={STEPS + 100}", "run.checkpoint_every=200", "run.eval_every=0"),
    *("training.micro_batch=4", "workers.queue_steps=64", "stage1.rows=[64, 128]", "stage1.features=[4, 12]"),
)
COLUMNS = ("step", "driver", "queue", "prior actor", "train worker", "object store", "spilled")


def measure(overrides: Sequence[str] = ()) -> list[list[float]]:
    """Rows of `COLUMNS`: each process's resident memory, and the store's use and spills, in MB."""
    rows: list[list[float]] = []
    with tempfile.TemporaryDirectory(prefix="somtab-") as storage, connect() as cluster:
        places = (f"run.storage={storage}", f"tracking.uri=sqlite:///{storage}/mlflow.db")
        recipe, state = load_recipe("smoke", [*KEYS, *places, *overrides]), get_state_from_address(cluster.address)

        def sample(event: Event) -> None:
            if isinstance(event, Progress) and event.step % (STEPS // SAMPLES) == 0:
                store = get_memory_info_reply(state).store_stats
                status = read_status(open_folder(storage) / recipe.run_name)
                pids = (
                    status.driver_pid,
                    status.queue_pid,
                    status.prior_actors[0]["pid"],
                    status.train_workers[0]["pid"],
                )
                sizes = [psutil.Process(pid).memory_info().rss for pid in pids]
                sizes += [store.object_store_bytes_used, store.spilled_bytes_total]
                rows.append([event.step, *(round(size / 1e6, 1) for size in sizes)])

        pretrain(recipe, on_event=sample)
    return rows


if __name__ == "__main__":
    print_table(COLUMNS, measure(sys.argv[1:]), title="Memory in MB")
