"""Fit and predict through both classifiers, by the protocol of the paper's Appendix D.2."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peer
from benchmarks.harness import (
    OURS,
    OURS_BFLOAT16,
    THEIRS,
    THEIRS_BFLOAT16,
    THEIRS_DEFAULT,
    Options,
    Result,
    Sides,
    compare,
    warm_up,
)
from somtab import SOMTabClassifier
from somtab.errors import SomtabError
from somtab.model.fast.precision import has_fast_bfloat16, resolve_precision
from somtab.model.format import save_model
from somtab.training.initial import initial_model

QUERIES, FEATURES, CLASSES = 1024, 32, 10
CONTEXTS = (512, 1024, 2048, 4096, 8192)
AUTO_CONTEXTS = (640, 1536, 3600)
LONG_CONTEXTS = (16_384, 28_672)

Builders = dict[str, Callable[[], Any]]


def measure_predict(options: Options) -> Result:
    """Contexts of 512 to 8,192 rows, in float32, and in bfloat16 where the device has it."""
    with _classifiers(options) as builders:
        return _sweep(builders, _up_to_largest(CONTEXTS, options), options)


def measure_auto(options: Options) -> Result:
    """Both classifiers at their default precision."""
    precision = resolve_precision("auto", options.device, options.recipe().model)
    with _classifiers(options) as builders:
        ours, theirs = (
            partial(builders[OURS], precision="auto"),
            partial(peer.classifier, options.device, options.trial),
        )
        result = _sweep({"auto": ours, THEIRS_DEFAULT: theirs}, _up_to_largest(AUTO_CONTEXTS, options), options)
    return result | {"precision": str(precision).removeprefix("torch.")}


def measure_long_context(options: Options) -> Result:
    """The longest contexts. On a CPU they take minutes, so a plain run takes only the last, in float32."""
    everything = options.thorough or options.device != "cpu"
    with _classifiers(options) as builders:
        if everything:
            return _sweep(builders, LONG_CONTEXTS, options)
        return _sweep({name: builders[name] for name in (OURS, THEIRS)}, LONG_CONTEXTS[-1:], options)


def measure_second_predict(options: Options) -> Result:
    """A second prediction of 100 rows on a context of 8,192, against the fit and the first."""
    context, queries = options.rows(8192), options.rows(100)
    X, y = _table(context, 2 * queries)
    with _classifiers(options) as builders:
        name = OURS_BFLOAT16 if OURS_BFLOAT16 in builders else OURS
        warm_up(_sides({name: builders[name]}, options.rows(CONTEXTS[0]), queries))
        classifier = builders[name]()
        sides = {
            "first": lambda: classifier.fit(X[:context], y).predict_proba(X[context:-queries]),
            "second": lambda: classifier.predict_proba(X[-queries:]),
        }
        return compare(f"{context:,} rows", sides, options)


@contextmanager
def _classifiers(options: Options) -> Iterator[Builders]:
    with tempfile.TemporaryDirectory() as folder:
        save_model(initial_model(options.recipe()), Path(folder), {})
        ours = partial(SOMTabClassifier, folder, 1, device=options.device, max_context_rows=LONG_CONTEXTS[-1])
        theirs = partial(peer.classifier, options.device, options.trial)
        builders: Builders = {OURS: partial(ours, precision="float32"), THEIRS: partial(theirs, use_amp=False)}
        if has_fast_bfloat16(options.device):
            builders[OURS_BFLOAT16] = partial(ours, precision="auto")
            if options.device == "cpu":  # There its default is float32, and its mixed precision is bfloat16.
                builders[THEIRS_BFLOAT16] = partial(theirs, use_amp=True)
            else:
                builders[THEIRS_DEFAULT] = theirs
        yield builders


def _up_to_largest(contexts: Sequence[int], options: Options) -> list[int]:
    first, *longer = contexts
    return [first, *(context for context in longer if context <= (options.largest or context))]


def _sweep(builders: Builders, contexts: Sequence[int], options: Options) -> Result:
    queries = options.rows(QUERIES)
    warm_up(_sides(builders, options.rows(CONTEXTS[0]), queries))
    points = []
    for context in contexts:
        sides = _sides(builders, options.rows(context), queries)
        if options.thorough or options.device != "cpu":  # A GPU tunes its kernels for each new size.
            warm_up(sides)
        points.append({"context": context, "sides": compare(f"{options.rows(context):,} rows", sides, options)})
    return {"points": points}


def _sides(builders: Builders, context: int, queries: int) -> Sides:
    X, y = _table(context, queries)

    def fit_and_predict(build: Callable[[], Any]) -> None:
        classifier = build().fit(X[:context], y)
        if isinstance(classifier, SOMTabClassifier) and classifier.n_context_rows_ != context:
            raise SomtabError(f"only {classifier.n_context_rows_:,} of {context:,} rows fit in memory. Free some.")
        classifier.predict_proba(X[context:])

    return {name: partial(fit_and_predict, build) for name, build in builders.items()}


def _table(context: int, queries: int) -> tuple[np.ndarray, np.ndarray]:
    X = np.random.default_rng(0).standard_normal((context + queries, FEATURES), dtype=np.float32)
    return X, np.arange(context) % CLASSES
