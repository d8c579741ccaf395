"""Find the data sets that an address stands for."""

import difflib
import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from somtab.errors import InputError
from somtab.evaluation.data.bundled import bundled_sources
from somtab.evaluation.data.datasets import Dataset, DatasetSource, NotClassification
from somtab.evaluation.data.openml_suite import suite_tasks, task_sources
from somtab.evaluation.data.table_files import load_table, table_name
from somtab.evaluation.data.talent import is_talent_folder, load_talent
from somtab.tables.read import ReadOptions

log = logging.getLogger(__name__)


def find_sources(
    data: str | Path,
    names: Sequence[str] | None = None,
    max_splits: int | None = None,
    options: ReadOptions | None = None,
) -> list[DatasetSource]:
    """List the splits of the data sets at `data`, or of those among them that `names` gives.

    `data` is `bundled`, `openml:SUITE`, a folder of tables or TALENT data sets, or one of those.
    """
    if str(data).startswith("openml:"):
        tasks = suite_tasks(str(data).removeprefix("openml:"))
        sources = [source for name in _select(list(tasks), names, data) for source in task_sources(name, tasks[name])]
    else:
        sources = bundled_sources() if data == "bundled" else _local_sources(Path(data).expanduser(), options)
        selected = _select([source.name for source in sources], names, data)
        sources = [source for source in sources if source.name in selected]
    return [source for source in sources if max_splits is None or source.split < max_splits]


def load_datasets(
    data: str | Path,
    names: Sequence[str] | None = None,
    *,
    max_context: int | None = None,
    max_queries: int | None = None,
    max_splits: int | None = None,
    seed: int = 0,
) -> list[Dataset]:
    """Read the classification data sets at `data` into memory. Any that is broken raises."""
    datasets = []
    for source in find_sources(data, names, max_splits):
        try:
            datasets.append(source.load().limited(max_context, max_queries, seed))
        except NotClassification as reason:
            if names is not None:
                raise
            log.warning("skipped: %s", reason)
    if not datasets:
        raise InputError(f"{data} holds no classification data set.")
    return datasets


def _local_sources(path: Path, options: ReadOptions | None) -> list[DatasetSource]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder of data sets, 'bundled' or 'openml:SUITE'.")
    entries = [path.absolute()]
    if path.is_dir():
        inside = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
        entries = [path.resolve()] if (path / "y_train.npy").exists() else inside
    sources = [source for entry in entries if (source := _source_at(entry, options))]
    if not sources:
        raise InputError(
            f"{path} holds no data set. Expected tables (such as .parquet or .csv) with 'target' "
            "and 'split' columns, or TALENT folders with info.json and y_train.npy."
        )
    name, count = Counter(source.name for source in sources).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path} holds {count} data sets named {name!r}. Rename or remove one.")
    return sorted(sources, key=lambda source: source.name)


def _source_at(path: Path, options: ReadOptions | None) -> DatasetSource | None:
    if path.is_dir():
        return DatasetSource(path.name, partial(load_talent, path)) if is_talent_folder(path) else None
    name = table_name(path)
    return None if name is None else DatasetSource(name, partial(load_table, name, path, options))


def _select(known: list[str], names: Sequence[str] | None, data: str | Path) -> list[str]:
    if names is None:
        return known
    if not names:
        raise InputError("the list of data sets is empty. Name some, or leave it out to take all.")
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name, sorted(set(known)), n=3, cutoff=0)
            raise InputError(f"{data} has no data set {name!r}. Nearest: {', '.join(nearest)}.")
    return [name for name in known if name in names]
