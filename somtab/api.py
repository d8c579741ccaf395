"""`somtab.pretrain`: the command of that name, for scripts and notebooks."""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from somtab.cli.output import show_log
from somtab.cli.training_display import TrainingDisplay
from somtab.config.load import load_recipe, with_values
from somtab.config.recipe import Recipe
from somtab.distributed.train.pretrain import pretrain as drive
from somtab.run.events import Event, RunResult


def pretrain(
    recipe: str | Path | Recipe | None = None,
    *,
    on_event: Callable[[Event], None] | None = None,
    stop: threading.Event | None = None,
    **overrides: Any,
) -> RunResult:
    """Train, score and register a model. The same `run.name` again resumes.

    It uses the Ray connection that the caller has opened, and leaves it open. Without one it joins `$RAY_ADDRESS` or
    starts a private cluster. Ctrl-C, or a notebook's stop button, saves a checkpoint before it interrupts.

    Args:
        recipe: A recipe's name or file. Default: `$SOMTAB_RECIPE`, or else `quick`.
        on_event: Called in this thread with each of `somtab.run.events`, in place of showing progress.
        stop: Set it from another thread to save a checkpoint and return early.
        overrides: Recipe keys, as `seed=1`, `run={"steps": 100}`, `run__steps=100` or `**{"run.steps": 100}`.

    Returns:
        The result, whose `model` is the model's folder, `address` its place in the registry, and `scores` its scores
        on each bundled table.
    """
    values = {key.replace("__", "."): _plain(value) for key, value in overrides.items()}
    recipe = with_values(recipe if isinstance(recipe, Recipe) else load_recipe(recipe), values)
    with contextlib.ExitStack() as stack:
        if on_event is None:
            if not logging.getLogger("somtab").hasHandlers():
                show_log()
            on_event = stack.enter_context(TrainingDisplay()).show
        stop = stack.enter_context(_saving_on_interrupt(stop or threading.Event()))
        return drive(recipe, on_event=on_event, stop=stop)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextlib.contextmanager
def _saving_on_interrupt(stop: threading.Event) -> Iterator[threading.Event]:
    """Put off the first Ctrl-C until the block has ended. A handler of the caller's own is left alone."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield stop
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop.set()

    signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        interrupted = signal.signal(signal.SIGINT, signal.default_int_handler) is not handle
    if interrupted:
        raise KeyboardInterrupt
