"""TabICLv2 with random weights, which cost the same time as its trained ones. Nothing is downloaded."""

import importlib.util
from functools import cache
from typing import Any

from somtab.errors import InputError

_TOY = {"embed_dim": 16, "col_num_blocks": 1, "col_nhead": 2, "row_nhead": 2, "icl_num_blocks": 1}


def require() -> None:
    """Say so before any work starts if tabicl is missing."""
    if importlib.util.find_spec("tabicl") is None:
        raise InputError("the benchmarks compare against tabicl. Install it with: pip install -e '.[bench]'")


@cache
def network(trial: bool) -> Any:
    """`TabICL()` at its defaults, which are TabICLv2's sizes."""
    from tabicl._model.tabicl import TabICL

    return TabICL(**_TOY if trial else {})


def classifier(device: str, trial: bool, **settings: Any) -> Any:
    """tabicl's own classifier, with one estimator unless `settings` say otherwise."""
    from tabicl import TabICLClassifier

    class Preloaded(TabICLClassifier):
        """As in the paper's protocol, loading a checkpoint is not part of the time."""

        def _load_model(self) -> None:
            self.model_ = network(trial).eval()

    return Preloaded(**{"n_estimators": 1, **settings}, device=device, allow_auto_download=False)
