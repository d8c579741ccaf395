"""tabicl's two generators as functions for `prior.custom`. They are the other two priors of the paper's ablation."""

import importlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch

from somtab.errors import InputError

_ROWS_A_CLASS = 8
"""Their loops of rejection never end if the classes cannot fit on both sides of a split."""
_ROWS_TO_SHOW_SIGNAL = 32
"""With fewer rows, hardly any task passes the filter's test of significance, and its loop has no limit."""


def graph(rng: np.random.Generator, rows: int, features: int, classes: int, max_classes: int = 10) -> tuple[Any, Any]:
    """TabICLv2's generator, with the two filters of unlearnable tasks that its training scripts turn on."""
    module = _generators()
    config = module.PriorConfig(
        filter_unpredictable_graphs=True, filter_unpredictable_datasets=rows >= _ROWS_TO_SHOW_SIGNAL
    )
    return _draw(module.GraphPrior, rng, rows, features, classes and max_classes, config=config)


def scm(rng: np.random.Generator, rows: int, features: int, classes: int, max_classes: int = 10) -> tuple[Any, Any]:
    """TabICL's mixture of 70% random MLPs and 30% fitted trees.

    Half of its MLPs are causal, as in the release that trained TabICL. Later releases have none by default.
    """
    module = _generators()
    sampled = module.DEFAULT_SAMPLED_HP | {"is_causal": {"distribution": "meta_choice", "choice_values": [True, False]}}
    options = {"prior_type": "mix_scm", "sampled_hp": sampled}
    return _draw(module.SCMPrior, rng, rows, features, classes and max_classes, **options)


def _generators() -> ModuleType:
    try:
        return importlib.import_module("tabicl.prior._dataset")
    except ImportError as error:
        raise InputError(f"tabicl's priors do not load ({error}). Run: pip install tabicl==2.2.0 xgboost") from error


def _draw(
    prior: type, rng: np.random.Generator, rows: int, features: int, most: int, **options: Any
) -> tuple[Any, Any]:
    """Each draws its own number of classes, up to `most`. With 0, the target is a number."""
    sizes = {"min_features": features, "max_features": features, "max_seq_len": rows}
    sizes |= {"min_train_size": rows // 2, "max_train_size": rows // 2 + 1}
    sizes["max_classes"] = max(min(most, rows // _ROWS_A_CLASS), 2)
    with _seeded(int(rng.integers(2**32))):
        X, y, kept, *_ = prior(not most, 1, n_jobs=1, **sizes, **options).get_batch()
    return X[0, :, : max(int(kept[0]), 1)].numpy(), y[0].numpy()


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """They draw from the three global generators."""
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            for start in (random.seed, np.random.seed, torch.default_generator.manual_seed):
                start(seed)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
