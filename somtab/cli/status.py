"""`somtab status`: look at a run from another shell."""

from __future__ import annotations

import dataclasses
import json
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from somtab.cli.output import out

if TYPE_CHECKING:
    from somtab.run.status import Status

app = typer.Typer()

Name = Annotated[str, typer.Argument(metavar="NAME", help="The run's name.")]
Storage = Annotated[
    str | None, typer.Option(metavar="DIR", help="The run's run.storage. Default: $SOMTAB_STORAGE, or else runs.")
]


@app.command()
def status(
    name: Name,
    storage: Storage = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every field, with process ids, as JSON.")] = False,
) -> None:
    """Show a run's stage, step, loss, queue, workers and rates, and which side is the bottleneck."""
    from somtab.run.status import find_run, read_status

    found = read_status(find_run(name, storage))
    if as_json:
        out.print(json.dumps(dataclasses.asdict(found) | {"bottleneck": found.bottleneck}, indent=2))
        return
    for label, text in _lines(found):
        out.print(f"{label:<14} {text}")


def _lines(run: Status) -> Iterator[tuple[str, str]]:
    from somtab.run.recent_steps import format_duration

    yield "run", run.name
    yield "state", f"{run.state}, as of {format_duration(max(0, time.time() - run.updated))} ago"
    if run.detail:
        yield "", run.detail
    if run.stage is not None:
        yield "stage", str(run.stage)
    left = f", {format_duration(run.seconds_left)} left" if run.state == "running" and run.seconds_left else ""
    yield "step", f"{run.step:,} of {run.total_steps:,}{left}"
    if run.loss is not None:
        yield "loss", f"{run.loss:.4f}"
    yield "checkpoint", f"step {run.checkpoint_step:,}" if run.checkpoint_step else "none yet"
    if run.active:
        yield from _live_lines(run)


def _live_lines(run: Status) -> Iterator[tuple[str, str]]:
    restarts = f", restarts: {run.restarts}" if run.restarts else ""
    yield "train workers", f"{len(run.train_workers)}{f' on {run.device}' if run.device else ''}{restarts}"
    pending = run.prior_wanted - len(run.prior_actors) + run.prior_stand_ins
    parts = [f"{len(run.prior_actors)} running"]
    parts += [f"{pending} pending"] if pending > 0 else []
    parts += ["following the queue"] if run.prior_setting == "auto" else []
    parts += [f"{run.prior_stand_ins} on the trainers' nodes"] if run.prior_stand_ins else []
    parts += [f"{run.prior_replaced} replaced"] if run.prior_replaced else []
    yield "prior workers", ", ".join(parts)
    yield "queue depth", f"{run.queue_steps} steps ready, {run.queue_mb:.1f} MB"
    if run.tasks_per_second is not None:
        yield "training rate", f"{run.tasks_per_second:.1f} tasks/s, waiting for data {run.data_wait_share:.1%}"
    if run.prior_capacity is not None:
        yield "prior rate", f"up to {run.prior_capacity:.1f} tasks/s"
    if run.bottleneck is not None:
        advice = f": add workers with `somtab scale {run.name} --prior-workers N`" if run.bottleneck == "prior" else ""
        yield "bottleneck", run.bottleneck + advice
    if run.storage_outage:
        yield "storage", f"behind: {run.storage_outage}"
    if run.tracking_outage:
        yield "MLflow", f"behind: {run.tracking_outage}"
