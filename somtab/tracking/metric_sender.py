"""Deliver a run's metrics to MLflow from a thread, each step once and in order, through any outage."""

import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from somtab.errors import SomtabError
from somtab.tracking.metric_files import Journal, Row
from somtab.tracking.runs import MlflowRun

logger = logging.getLogger(__name__)

_PAUSE_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 30.0
# Rows have fewer than 40 values, and MLflow takes 1,000 in one transaction.
_ROWS_AT_ONCE = 25


class Courier:
    """Nothing that is handed to it waits for the store.

    After any failure it asks the store how far it has got, since a request that timed out may still
    have arrived. What memory no longer holds by then comes from the journal.
    """

    def __init__(self, open_run: Callable[[], MlflowRun], journal: Journal, rows_in_memory: int) -> None:
        self._open_run, self._journal = open_run, journal
        self._run: MlflowRun | None = None
        self._rows: deque[Row] = deque(maxlen=rows_in_memory)
        self._tags: dict[str, str] = {}
        self._sent_tags: dict[str, str] = {}
        self._step: int | None = None
        self._scored: set[int] = set()
        self._journal_has_news = True
        self._guard, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="somtab-mlflow", daemon=True)
        self.started = False
        self.outage: str | None = None
        """Why the last delivery failed, if it did."""

    def open(self) -> MlflowRun:
        """Find or create the MLflow run now, in the caller's thread. Call it before `start` or after `close`."""
        if self._run is None:
            run = self._open_run()
            run.describe()
            self._run = run
        return self._run

    def start(self) -> None:
        """Begin delivering."""
        self._thread.start()
        self.started = True

    def add(self, row: Row) -> None:
        """Queue one step. One that was queued or delivered before is left out."""
        with self._guard:
            if not self._rows or row.step > self._rows[-1].step:
                self._rows.append(row)

    def tag(self, tags: dict[str, str]) -> None:
        """Queue tags."""
        self._tags = self._tags | tags

    def read_journal(self) -> None:
        """Say that the journal has something that was not passed to `add`."""
        self._journal_has_news = True

    def halt(self) -> None:
        """Let the thread end, and deliver no more."""
        self._closing.set()

    def close(self, status: str, wait: float) -> bool:
        """Deliver the rest and end the run, trying for `wait` seconds. False means that the store stayed away."""
        deadline = time.monotonic() + wait
        self.halt()
        if self.outage is not None and wait == 0:
            return False
        if self._thread.is_alive():
            self._thread.join()
        self.read_journal()
        while not self._try_delivery(status):
            if time.monotonic() + _PAUSE_SECONDS > deadline:
                return False
            time.sleep(_PAUSE_SECONDS)
        return True

    def _work(self) -> None:
        pause = _PAUSE_SECONDS
        while not self._closing.wait(pause):
            pause = _PAUSE_SECONDS if self._try_delivery() else min(1.5 * pause, _LONGEST_PAUSE_SECONDS)

    def _try_delivery(self, status: str | None = None) -> bool:
        try:
            self._deliver(self.open())
            if status is not None:
                self.open().end(status)
        except SomtabError as error:
            if self.outage is None:
                logger.warning("Metrics are kept in the run's folder until they can be logged: %s", error)
            self.outage, self._step = str(error), None
            return False
        if self.outage is not None:
            logger.info("MLflow answers again, and has every step so far.")
        self.outage = None
        return True

    def _deliver(self, run: MlflowRun) -> None:
        if self._step is None:
            self._step, self._scored = run.reached()
            self.read_journal()
        with self._guard:
            rows = [row for row in self._rows if row.step > self._step]
        has_gap = bool(rows) and rows[-1].step - self._step != len(rows)
        if self._journal_has_news or has_gap:
            self._journal_has_news = False
            self._send(run, self._journal.steps_after(self._step))
            for step in sorted(set(self._journal.scored_steps()) - self._scored):
                run.log(self._journal.scores(step))
                self._scored.add(step)
        self._send(run, [row for row in rows if row.step > self._step])
        with self._guard:
            while self._rows and self._rows[0].step <= self._step:
                self._rows.popleft()
        if tags := dict(self._tags.items() - self._sent_tags.items()):
            run.set_tags(tags)
            self._sent_tags |= tags

    def _send(self, run: MlflowRun, rows: Iterable[Row]) -> None:
        remaining = iter(rows)
        while batch := list(itertools.islice(remaining, _ROWS_AT_ONCE)):
            run.log(batch)
            self._step = batch[-1].step
