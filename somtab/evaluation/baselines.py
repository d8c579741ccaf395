"""The paper's baselines. Only the seed, the threads, the device and the logging leave their defaults.

Weights are looked for on this machine and never downloaded.
"""

import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from somtab.config.base import TaskKind
from somtab.errors import InputError
from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.encoding import as_categories, as_codes, as_complete, as_numbers
from somtab.evaluation.measure import warm_up
from somtab.evaluation.methods import Method, Runtime, file_digest
from somtab.evaluation.scoring import estimator_suffix, random_forest
from somtab.evaluation.worker import describe


def _random_forest(task: TaskKind, runtime: Runtime, _: Path | None) -> Any:
    return random_forest(task, random_state=runtime.seed, n_jobs=runtime.threads)


def _extra_trees(task: TaskKind, runtime: Runtime, _: Path | None) -> Any:
    return _estimator("sklearn.ensemble", "ExtraTrees", task, random_state=runtime.seed, n_jobs=runtime.threads)


def _xgboost(task: TaskKind, runtime: Runtime, _: Path | None) -> Any:
    return _estimator("xgboost", "XGB", task, random_state=runtime.seed, n_jobs=runtime.threads)


def _catboost(task: TaskKind, runtime: Runtime, _: Path | None) -> Any:
    settings = {"random_seed": runtime.seed, "thread_count": runtime.threads}
    return _ToldCategories(
        _estimator("catboost", "CatBoost", task, verbose=False, allow_writing_files=False, **settings)
    )


def _estimator(module: str, prefix: str, task: TaskKind, **settings: Any) -> Any:
    return getattr(importlib.import_module(module), prefix + estimator_suffix(task))(**settings)


class _ToldCategories:
    """Tells CatBoost which columns are categories, since it does not go by their dtype."""

    def __init__(self, booster: Any) -> None:
        self._booster = booster

    def fit(self, X: Any, y: Any) -> None:
        self._booster.fit(X, y, cat_features=list(X.select_dtypes("integer")))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._booster, name)


def _realmlp(_task: TaskKind, runtime: Runtime, _: Path | None) -> Any:
    from pytabkit import RealMLP_TD_Classifier

    return RealMLP_TD_Classifier(random_state=runtime.seed, n_threads=runtime.threads, device=runtime.device)


def _tabicl(_task: TaskKind, runtime: Runtime, weights: Path | None) -> Any:
    from tabicl import TabICLClassifier

    estimator = TabICLClassifier(
        model_path=weights, allow_auto_download=False, random_state=runtime.seed, device=runtime.device
    )
    # Its fit reads the checkpoint each time, and the paper leaves that out of the time.
    estimator._load_model()
    estimator._load_model = lambda: None
    return estimator


def _tabpfn(_task: TaskKind, runtime: Runtime, weights: Path | None) -> Any:
    # It would download a checkpoint that is not there, and has no switch against that.
    if weights is None or not weights.is_file():
        raise InputError(f"the weights of tabpfn are no longer at {weights}.")
    return _tabpfn_v2(model_path=weights, random_state=runtime.seed, device=runtime.device)


def _tabpfn_v2(**settings: Any) -> Any:
    os.environ.setdefault("TABPFN_DISABLE_TELEMETRY", "1")
    from tabpfn import TabPFNClassifier
    from tabpfn.constants import ModelVersion

    return TabPFNClassifier.create_default_for_version(ModelVersion.V2, **settings)


def _cached_tabpfn() -> Path | None:
    path = Path(_tabpfn_v2().model_path)
    return path if path.is_file() else None


def _cached_tabicl() -> Path | None:
    from huggingface_hub import try_to_load_from_cache
    from tabicl import TabICLClassifier

    path = try_to_load_from_cache("jingang/TabICL", TabICLClassifier().checkpoint_version)
    return Path(path) if isinstance(path, str) else None


@dataclass(frozen=True)
class _Baseline:
    build: Callable[[TaskKind, Runtime, Path | None], Any]
    module: str
    extra: str = "baselines"
    encode: Callable[[Dataset], Dataset] = as_numbers
    uses_gpu: bool = False
    cached_weights: Callable[[], Path | None] | None = None
    revision: int = 1
    """Raise it when the baseline's predictions change, so that its stored rows are measured again."""


BASELINES = {
    "random-forest": _Baseline(_random_forest, "sklearn"),
    "extra-trees": _Baseline(_extra_trees, "sklearn"),
    "xgboost": _Baseline(_xgboost, "xgboost"),
    "catboost": _Baseline(_catboost, "catboost", encode=as_codes, revision=2),
    "realmlp": _Baseline(_realmlp, "pytabkit", "peers", as_complete, uses_gpu=True),
    "tabicl": _Baseline(_tabicl, "tabicl", "peers", as_categories, uses_gpu=True, cached_weights=_cached_tabicl),
    "tabpfn": _Baseline(_tabpfn, "tabpfn", "peers", as_categories, uses_gpu=True, cached_weights=_cached_tabpfn),
}


def baseline_methods(
    names: Sequence[str], weights: Mapping[str, Path] | None = None, tasks: Sequence[TaskKind] = ("classification",)
) -> list[Method]:
    """A method for each baseline and task that it has. Every baseline that cannot run is named in a single error."""
    weights = weights or {}
    for name in weights:
        if name not in names or name not in BASELINES or BASELINES[name].cached_weights is None:
            raise InputError(f"--weights names {name!r}. It takes tabicl or tabpfn, when --baselines lists them.")
    methods: list[Method] = []
    problems = []
    for name in names:
        try:
            methods += _methods(name, weights.get(name), tasks)
        except InputError as problem:
            problems.append(str(problem))
    if problems:
        raise InputError("\n".join(problems))
    return methods


def _methods(name: str, weights: Path | None, tasks: Sequence[TaskKind]) -> list[Method]:
    if name not in BASELINES:
        raise InputError(f"there is no baseline {name!r}. Choose from {', '.join(BASELINES)}.")
    baseline = BASELINES[name]
    version = _installed_version(name, baseline)
    identity = {"baseline": name} | ({"revision": baseline.revision} if baseline.revision > 1 else {})
    methods = [
        Method(name, partial(baseline.build, task), version, identity, baseline.encode, None, baseline.uses_gpu, task)
        for task in tasks
        if task == "classification" or baseline.extra != "peers"
    ]
    if not methods:
        raise InputError(f"{name} is a baseline for classification only. Leave it out of --baselines.")
    if baseline.cached_weights is None:
        return methods
    weights = weights or baseline.cached_weights()
    if weights is None:
        raise InputError(
            f"{name} has no weights on this machine, and somtab downloads none. "
            f"Fetch them as {baseline.module}'s manual describes, or pass --weights {name}=FILE."
        )
    if not weights.is_file():
        raise InputError(f"{name} has no weights: there is no file {weights}.")
    method = replace(methods[0], weights=weights.absolute())
    try:
        warm_up(method, Runtime())
    except Exception as error:  # Whatever the package makes of a file that is not one of its checkpoints.
        raise InputError(
            f"{name} cannot run with the weights in {weights} ({describe(error).reason}). Fetch them again."
        ) from error
    return [replace(method, version=f"{version}, weights {file_digest(weights)[:12]}")]


def _installed_version(name: str, baseline: _Baseline) -> str:
    fix = f"Run `pip install '.[{baseline.extra}]'` in somtab's checkout, or leave it out of --baselines."
    try:
        module = importlib.import_module(baseline.module)
    except Exception as error:  # A package built for other versions of its dependencies can raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name == baseline.module:
            raise InputError(f"{name} is not installed: it needs the package {baseline.module}. {fix}") from error
        raise InputError(f"{name} is installed but cannot be imported: {error}. {fix}") from error
    return f"{baseline.module} {getattr(module, '__version__', None) or metadata.version(baseline.module)}"
