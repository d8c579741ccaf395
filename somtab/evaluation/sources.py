"""Find the data sets that an address stands for."""

import difflib
import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from somtab.errors import InputError
from somtab.evaluation.bundled import bundled_sources
from somtab.evaluation.datasets import Dataset, NotClassification, Source
from somtab.evaluation.table_files import load_table, table_name
from somtab.evaluation.talent import is_talent_folder, load_talent

log = logging.getLogger(__name__)


def find_sources(data: str | Path, names: Sequence[str] | None = None, max_splits: int | None = None) -> list[Source]:
    """List the splits of the data sets at `data`, or of those among them that `names` gives.

    `data` is `bundled`, `openml:SUITE`, a folder of tables or TALENT data sets, or one of those.
    """
    if str(data).startswith("openml:"):
        from somtab.evaluation.openml_suite import suite_sources

        sources = suite_sources(str(data).removeprefix("openml:"))
    elif data == "bundled":
        sources = bundled_sources()
    else:
        sources = _local_sources(Path(data).expanduser())
    if names is not None:
        _require_names(names, sorted({source.name for source in sources}), data)
        sources = [source for source in sources if source.name in names]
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


def _local_sources(path: Path) -> list[Source]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder of data sets, 'bundled' or 'openml:SUITE'.")
    entries = [path.absolute()]
    if path.is_dir():
        inside = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
        entries = [path.resolve()] if (path / "y_train.npy").exists() else inside
    sources = [source for entry in entries if (source := _source_at(entry))]
    if not sources:
        raise InputError(
            f"{path} holds no data set. Expected tables (such as .parquet or .csv) with 'target' "
            "and 'split' columns, or TALENT folders with info.json and y_train.npy."
        )
    name, count = Counter(source.name for source in sources).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path} holds {count} data sets named {name!r}. Rename or remove one.")
    return sorted(sources, key=lambda source: source.name)


def _source_at(path: Path) -> Source | None:
    if path.is_dir():
        return Source(path.name, partial(load_talent, path)) if is_talent_folder(path) else None
    name = table_name(path)
    return None if name is None else Source(name, partial(load_table, name, path))


def _require_names(names: Sequence[str], known: list[str], data: str | Path) -> None:
    if not names:
        raise InputError("the list of data sets is empty. Name some, or leave it out to take all.")
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=3, cutoff=0)
            raise InputError(f"{data} has no data set {name!r}. Nearest: {', '.join(nearest)}.")
