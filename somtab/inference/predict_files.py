"""What `somtab predict` does: two files in, probabilities out, and an account of both in the log."""

import logging
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pandas as pd

from somtab.errors import InputError
from somtab.inference.sources import resolve_model
from somtab.tables.parse.numbers import read_numbers
from somtab.tables.parse.text import quoted, text_array
from somtab.tables.read import LabelledTable, ReadOptions, read_pair

logger = logging.getLogger(__name__)

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

_CHUNK_ROWS = 1024
_SECONDS_BETWEEN_SIGNS = 15.0
_MOST_FRACTIONAL_CLASSES = 12
"""Half-star ratings are classes. More distinct fractions than this are measurements."""


@dataclass(frozen=True)
class ModelChoice:
    """Which model to use, and how."""

    address: str | None = None
    tracking_uri: str | None = None
    n_estimators: int = 4
    precision: str = "auto"
    device: str = "auto"
    seed: int = 0


@dataclass(frozen=True)
class Predictions:
    """A row of probabilities for each data row of TEST."""

    classes: list[str]
    probabilities: np.ndarray


def predict_files(
    train_path: str | Path,
    test_path: str | Path,
    target: str,
    options: ReadOptions,
    choice: ModelChoice,
    progress: Progress,
) -> Predictions:
    """Take TRAIN's labelled rows as the context and predict every row of TEST."""
    with _signs_of_life("reading"):
        train, test = read_pair(train_path, test_path, target, options)
    _report_files(train, test)
    with _warnings_to_log():
        context, codes, classes = _context(train)
        folder = resolve_model(choice.address, choice.tracking_uri)

        with _signs_of_life(f"encoding {len(context):,} context rows"):
            # Importing torch takes seconds, so everything that can be refused without it has been.
            from somtab.inference.classifier import SOMTabClassifier

            classifier = SOMTabClassifier(folder, choice.n_estimators, choice.precision, choice.device, choice.seed)
            classifier.fit(context, codes)
        _report_kinds(classifier.column_kinds_)

        probabilities = np.empty((len(test.features), len(classes)))
        with progress("predicting", len(probabilities)) as advance:
            for start in range(0, len(probabilities), _CHUNK_ROWS):
                queries = test.features.iloc[start : start + _CHUNK_ROWS]
                probabilities[start : start + len(queries)] = classifier.predict_proba(queries)
                advance(len(queries))
    result = Predictions(classes, probabilities)
    if test.labels is not None and test.labels.notna().any():
        report_scores(test.labels, result)
    return result


def _context(train: LabelledTable) -> tuple[pd.DataFrame, pd.Series, list[str]]:
    """The labelled rows, their class numbers, and the classes."""
    assert train.labels is not None
    name, labelled = train.labels.name, train.labels.notna().to_numpy()
    if not labelled.any():
        lack = f"no label in column {name!r}" if len(labelled) else "no data rows"
        raise InputError(f"{train.source.name} has {lack}. TRAIN needs labelled rows.")
    if not labelled.all():
        logger.warning("%s: no label, so left out of the context.", train.source.at(train.lines[~labelled]))
    labels = train.labels[labelled]
    classes, numbers = _in_order(labels.unique())
    fractions = numbers is not None and (numbers != np.round(numbers)).any()
    if fractions and len(classes) > _MOST_FRACTIONAL_CLASSES and name not in train.categorical:
        raise InputError(
            f"the target {name!r} is continuous ({quoted(classes, 3)}), and this is a classifier. "
            f"Bin it, choose another --target, or use --categorical {name!r} if these are classes."
        )
    counts = labels.value_counts()
    shown = ", ".join(f"{quoted([label])} {counts[label]:,}" for label in classes[:12])
    more = ", ..." if len(classes) > 12 else ""
    logger.info("target %r: %s (%s%s)", name, _count(len(classes), "class", "es"), shown, more)
    codes = pd.Series(pd.Index(classes).get_indexer(labels), name=name)
    return train.features[labelled], codes, classes


def _in_order(words: Iterable[str]) -> tuple[list[str], np.ndarray | None]:
    """The words sorted, by value if all are numbers, and in that case their values too."""
    ordered = sorted(words)
    numbers = read_numbers(text_array(ordered)).values(0)
    if np.isnan(numbers).any():
        return ordered, None
    return [ordered[index] for index in np.argsort(numbers, kind="stable")], np.sort(numbers)


def _report_files(train: LabelledTable, test: LabelledTable) -> None:
    for role, table in (("TRAIN", train), ("TEST", test)):
        rows, columns = table.features.shape
        size = f"{_count(rows, 'row')}, {_count(columns, 'feature')}"
        logger.info("%s %s: %s (%s)", role, table.source.name, size, "; ".join(table.source.form))
    for warning in dict.fromkeys(train.source.warnings + test.source.warnings):
        logger.warning("%s", warning)
    if not len(test.features):
        logger.warning("%s has no data rows, so the output is only a header.", test.source.name)


def _report_kinds(kinds: Mapping[str | int, str]) -> None:
    names = defaultdict(list)
    for name, kind in kinds.items():
        names[kind].append(str(name))
    for kind in sorted(names, key=lambda kind: (kind.startswith("ignored"), kind)):
        logger.info("%s, %s: %s", _count(len(names[kind]), "column"), kind, quoted(names[kind], 8))


def report_scores(labels: pd.Series, result: Predictions) -> None:
    """Log the scores on the rows that have a label. A class that TRAIN lacks counts as an error."""
    present = labels.notna().to_numpy()
    truth, probabilities = labels[present], result.probabilities[present]
    unseen = sorted(set(truth.unique()) - set(result.classes))
    codes = pd.Index([*result.classes, *unseen]).get_indexer(truth)
    predicted, size = probabilities.argmax(axis=1), len(result.classes) + len(unseen)

    hits = np.bincount(codes[codes == predicted], minlength=size)
    mentions = np.bincount(codes, minlength=size) + np.bincount(predicted, minlength=size)
    macro_f1 = np.mean(2 * hits[mentions > 0] / mentions[mentions > 0])
    scores = f"accuracy {hits.sum() / len(codes):.4f}, macro F1 {macro_f1:.4f}"
    seen = codes < len(result.classes)
    if seen.any():
        shares = np.maximum(probabilities[seen, codes[seen]], np.finfo(np.float64).eps)
        scores += f", log-loss {abs(np.log(shares).mean()):.4f}"
    if unseen:
        logger.warning(
            "TRAIN lacks the label of %s of TEST (%s): counted as wrong, and left out of the log-loss.",
            _count(int((~seen).sum()), "row"),
            quoted(unseen),
        )
    logger.info("scores on %s of TEST: %s", _count(len(codes), "labelled row"), scores)


def _count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{'' if number == 1 else plural}"


@contextmanager
def _warnings_to_log() -> Iterator[None]:
    """Show the classifier's warnings as lines like the others, without a source location."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
        yield


@contextmanager
def _signs_of_life(work: str) -> Iterator[None]:
    """Say now and then that work with no countable steps is going on."""
    done, start = Event(), time.monotonic()

    def report() -> None:
        while not done.wait(_SECONDS_BETWEEN_SIGNS):
            logger.info("%s: %.0f s so far", work, time.monotonic() - start)

    Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()
