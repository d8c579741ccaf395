"""The paper's baselines. Only the seed, the threads, the device and the logging leave their defaults.

Weights are looked for on this machine and never downloaded.
"""

import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from somtab.errors import InputError
from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.encoding import as_categories, as_codes, as_complete, as_numbers
from somtab.evaluation.measure import warm_up
from somtab.evaluation.methods import Method, Runtime, file_digest
from somtab.evaluation.worker import describe


def _random_forest(runtime: Runtime, _: Path | None) -> Any:
    from sklearn.ensemble import RandomForestClassifier

    return RandomForestClassifier(random_state=runtime.seed, n_jobs=runtime.threads)


def _extra_trees(runtime: Runtime, _: Path | None) -> Any:
    from sklearn.ensemble import ExtraTreesClassifier

    return ExtraTreesClassifier(random_state=runtime.seed, n_jobs=runtime.threads)


def _xgboost(runtime: Runtime, _: Path | None) -> Any:
    from xgboost import XGBClassifier

    return XGBClassifier(random_state=runtime.seed, n_jobs=runtime.threads)


def _catboost(runtime: Runtime, _: Path | None) -> Any:
    from catboost import CatBoostClassifier

    settings = {"verbose": False, "allow_writing_files": False}
    return _ToldCategories(CatBoostClassifier(random_seed=runtime.seed, thread_count=runtime.threads, **settings))


class _ToldCategories:
    """Tells CatBoost which columns are categories, since it does not go by their dtype."""

    def __init__(self, booster: Any) -> None:
        self._booster = booster

    def fit(self, X: Any, y: Any) -> None:
        self._booster.fit(X, y, cat_features=list(X.select_dtypes("integer")))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._booster, name)


def _realmlp(runtime: Runtime, _: Path | None) -> Any:
    from pytabkit import RealMLP_TD_Classifier

    return RealMLP_TD_Classifier(random_state=runtime.seed, n_threads=runtime.threads, device=runtime.device)


def _tabicl(runtime: Runtime, weights: Path | None) -> Any:
    from tabicl import TabICLClassifier

    estimator = TabICLClassifier(
        model_path=weights, allow_auto_download=False, random_state=runtime.seed, device=runtime.device
    )
    # Its fit reads the checkpoint each time, and the paper leaves that out of the time.
    estimator._load_model()
    estimator._load_model = lambda: None
    return estimator


def _tabpfn(runtime: Runtime, weights: Path | None) -> Any:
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
    build: Callable[[Runtime, Path | None], Any]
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


def baseline_methods(names: Sequence[str], weights: Mapping[str, Path] | None = None) -> list[Method]:
    """Check that each baseline can run, and name every one that cannot in a single error."""
    weights = weights or {}
    for name in weights:
        if name not in names or name not in BASELINES or BASELINES[name].cached_weights is None:
            raise InputError(f"--weights names {name!r}. It takes tabicl or tabpfn, when --baselines lists them.")
    methods, problems = [], []
    for name in names:
        try:
            methods.append(_method(name, weights.get(name)))
        except InputError as problem:
            problems.append(str(problem))
    if problems:
        raise InputError("\n".join(problems))
    return methods


def _method(name: str, weights: Path | None) -> Method:
    if name not in BASELINES:
        raise InputError(f"there is no baseline {name!r}. Choose from {', '.join(BASELINES)}.")
    baseline = BASELINES[name]
    version = _installed_version(name, baseline)
    identity = {"baseline": name} | ({"revision": baseline.revision} if baseline.revision > 1 else {})
    method = Method(name, baseline.build, version, identity, baseline.encode, uses_gpu=baseline.uses_gpu)
    if baseline.cached_weights is None:
        return method
    weights = weights or baseline.cached_weights()
    if weights is None:
        raise InputError(
            f"{name} has no weights on this machine, and somtab downloads none. "
            f"Fetch them as {baseline.module}'s manual describes, or pass --weights {name}=FILE."
        )
    if not weights.is_file():
        raise InputError(f"{name} has no weights: there is no file {weights}.")
    method = replace(method, weights=weights.absolute())
    try:
        warm_up(method, Runtime())
    except Exception as error:  # Whatever the package makes of a file that is not one of its checkpoints.
        raise InputError(
            f"{name} cannot run with the weights in {weights} ({describe(error).reason}). Fetch them again."
        ) from error
    return replace(method, version=f"{version}, weights {file_digest(weights)[:12]}")


def _installed_version(name: str, baseline: _Baseline) -> str:
    fix = f"Run `pip install '.[{baseline.extra}]'` in somtab's checkout, or leave it out of --baselines."
    try:
        module = importlib.import_module(baseline.module)
    except Exception as error:  # A package built for other versions of its dependencies can raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name == baseline.module:
            raise InputError(f"{name} is not installed: it needs the package {baseline.module}. {fix}") from error
        raise InputError(f"{name} is installed but cannot be imported: {error}. {fix}") from error
    return f"{baseline.module} {getattr(module, '__version__', None) or metadata.version(baseline.module)}"
