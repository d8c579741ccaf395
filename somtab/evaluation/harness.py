"""Run every method on every data set, saving rows as they come and reusing those that still hold."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import pandas as pd

from somtab.evaluation.data.datasets import Dataset, DatasetSource, Unsuitable
from somtab.evaluation.methods import Method, Runtime, require_distinct_names
from somtab.evaluation.results import FORMAT_VERSION, ResultRow, ResultsFolder
from somtab.evaluation.worker import Failure, FitJob, Outcome, Workers, describe
from somtab.storage.table_checksum import table_checksum

log = logging.getLogger(__name__)

# Raise this when a change to the encoding, a baseline or a metric makes stored rows wrong.
PROTOCOL = 1

Executor = Callable[[Iterator[FitJob]], Generator[tuple[FitJob, Outcome], None, None]]


@dataclass(frozen=True)
class Options:
    """How to evaluate. The seed decides the subsamples and is given to each method."""

    max_context: int | None = None
    max_queries: int | None = None
    seed: int = 0
    threads: int = 1
    device: str = "cpu"
    time_limit: float | None = None


def run_here(jobs: Iterator[FitJob]) -> Generator[tuple[FitJob, Outcome], None, None]:
    """Run jobs on this machine, one at a time so that they do not disturb each other's timing."""
    with contextlib.closing(Workers()) as workers:
        for job in jobs:
            yield job, workers.run(job)


class Evaluation:
    """One command's data sets and methods."""

    def __init__(
        self, sources: Sequence[DatasetSource], methods: Sequence[Method], results: ResultsFolder, options: Options
    ) -> None:
        require_distinct_names(methods)
        self._sources, self._methods, self._results, self._options = sources, methods, results, options
        self.names = list(dict.fromkeys(method.name for method in methods))
        self._seen: set[tuple[str, str]] = set()
        self._rows: dict[tuple[str, int, str], ResultRow] = {}
        self._advance: Callable[[int], None] = lambda count: None
        self._keys: set[str] = set()
        self.reused = 0

    @property
    def rows(self) -> list[ResultRow]:
        """The rows so far, in the order of the data sets and the methods."""
        cells = ((source.name, source.split, name) for source in self._sources for name in self.names)
        return [self._rows[cell] for cell in cells if cell in self._rows]

    @property
    def unused(self) -> int:
        """How many stored rows belong to other methods, data or options."""
        return len(self._results.stored.keys() - self._keys)

    def run(self, executor: Executor = run_here, advance: Callable[[int], None] | None = None) -> list[ResultRow]:
        """Measure what is not stored, and return a row for every pair. `advance` is told of each row."""
        self._advance = advance or self._advance
        self._results.prepare()
        with contextlib.closing(executor(self._jobs())) as outcomes:
            for job, outcome in outcomes:
                row = _row(job, outcome)
                if row.status == "ok":
                    self._results.store(job.key, row)
                else:
                    log.warning("%s failed on %s: %s", row.method, row.dataset, row.error)
                if row.warning:
                    log.warning("%s on %s: %s", row.method, row.dataset, row.warning)
                self._add(row)
                self._results.write_table(self.rows)
        self._results.write_table(self.rows)
        return self.rows

    def _jobs(self) -> Iterator[FitJob]:
        """Read data sets one at a time, as the executor asks for work."""
        options = self._options
        for source in self._sources:
            try:
                whole = source.load()
                dataset = whole.limited(options.max_context, options.max_queries, options.seed)
                fingerprint = dataset.fingerprint()
            except Exception as error:  # One unreadable data set must not cost the others their results.
                self._add_unusable(source, error)
                continue
            methods = {method.name: method for method in self._methods if method.task == dataset.task}
            self._note_leaks(whole, methods.values())
            for name in self.names:
                if (method := methods.get(name)) is None:
                    reason = f"it is not a method for {dataset.task}"
                    cell: dict[str, Any] = {"dataset": source.name, "split": source.split, "method": name}
                    self._add(ResultRow(**cell, task=dataset.task, status="skipped", error=reason))
                    continue
                runtime = Runtime(options.seed, options.threads, options.device if method.uses_gpu else "cpu")
                key = _key(source, fingerprint, method, runtime)
                self._keys.add(key)
                stored = self._results.stored.get(key)
                if stored is not None and (stored.seconds or 0) <= (options.time_limit or float("inf")):
                    self.reused += 1
                    self._add(stored.model_copy(update={"method": method.name}))
                else:
                    yield FitJob(key, method, dataset, runtime, options.time_limit)

    def _note_leaks(self, dataset: Dataset, methods: Iterable[Method]) -> None:
        """A model may have been given the whole table, or either part of it."""
        if trained := [method for method in methods if method.trained_on]:
            parts = [dataset.X_context, dataset.X_query]
            checksums = set(map(table_checksum, [*parts, pd.concat(parts)]))
            for method in trained:
                if method.trained_on & checksums and (dataset.name, method.name) not in self._seen:
                    log.warning("%s was trained on %s, so its score there flatters it.", method.name, dataset.name)
                    self._seen.add((dataset.name, method.name))

    def _add_unusable(self, source: DatasetSource, error: Exception) -> None:
        status: Literal["skipped", "failed"] = "skipped" if isinstance(error, Unsuitable) else "failed"
        reason = describe(error).reason
        log.warning("%s %s: %s", source.name, "is skipped" if status == "skipped" else "cannot be used", reason)
        cell: dict[str, Any] = {"dataset": source.name, "split": source.split, "task": None}
        for name in self.names:
            self._add(ResultRow(**cell, method=name, status=status, error=reason))

    def _add(self, row: ResultRow) -> None:
        latest = {"trained_on_it": (row.dataset, row.method) in self._seen, "format_version": FORMAT_VERSION}
        self._rows[row.dataset, row.split, row.method] = row.model_copy(update=latest)
        self._advance(1)


def _key(source: DatasetSource, fingerprint: str, method: Method, runtime: Runtime) -> str:
    facts = [PROTOCOL, source.name, source.split, fingerprint, method.version, method.identity, asdict(runtime)]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:24]


def _row(job: FitJob, outcome: Outcome) -> ResultRow:
    dataset = job.dataset
    row = ResultRow(
        dataset=dataset.name,
        method=job.method.name,
        split=dataset.split,
        context_rows=len(dataset.y_context),
        query_rows=len(dataset.y_query),
        features=dataset.X_context.shape[1],
        classes=dataset.n_classes or None,
        task=dataset.task,
        device=job.runtime.device,
        threads=job.runtime.threads,
        version=job.method.version,
    )
    if isinstance(outcome, Failure):
        return row.model_copy(update={"status": "failed", "error": outcome.reason})
    costs = {"seconds": round(outcome.seconds, 6), "peak_memory_mb": round(outcome.peak_memory_mb, 3)}
    return row.model_copy(
        update={**outcome.scores._asdict(), "roc_auc": outcome.roc_auc, "warning": outcome.warning, **costs}
    )
