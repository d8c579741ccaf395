"""What the harness compares: a way to build an estimator, and everything that decides its results."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from somtab import __version__
from somtab.errors import InputError
from somtab.evaluation.data.datasets import Dataset
from somtab.storage.secrets import redact

PACKAGED = "somtab"


@dataclass(frozen=True)
class Runtime:
    """What a method is given to run with."""

    seed: int = 0
    threads: int = 1
    device: str = "cpu"


@dataclass(frozen=True)
class Method:
    """A method that can be sent to another process."""

    name: str
    build: Callable[[Runtime, Path | None], Any]
    """Makes an unfitted scikit-learn classifier, given the path of the weights."""
    version: str
    """Shown in the results."""
    identity: dict[str, Any] = field(default_factory=dict)
    """With the version, all else that decides its predictions. Stored rows are reused only while both hold."""
    encode: Callable[[Dataset], Dataset] | None = None
    """Preprocessing that the estimator does not do for itself. It is not timed."""
    weights: Path | None = None
    """A file or a folder."""
    uses_gpu: bool = False


def model_methods(addresses: Sequence[str], **settings: Any) -> list[Method]:
    """Load and check our own models. An address is `M` or `NAME=M`, and `somtab` is the packaged model.

    `settings` are further arguments of `SOMTabClassifier`.
    """
    return [_model_method(*_split_name(address), settings) for address in addresses]


def require_distinct_names(methods: Sequence[Method]) -> None:
    """Refuse two methods that the results could not tell apart."""
    names = [method.name for method in methods]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two methods are named {name!r}. Give each once, or name a model: --model NAME=ADDRESS.")


def file_digest(path: Path) -> str:
    """Identify a file by its content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _split_name(text: str) -> tuple[str, str]:
    name, equals, address = text.partition("=")
    if equals and name and "/" not in name and not Path(text).exists():
        return name, address
    return redact(text), text


def _model_method(name: str, address: str, settings: dict[str, Any]) -> Method:
    from somtab.inference.sources import resolve_model
    from somtab.model.format import load_model, read_document

    folder = resolve_model(None if address == PACKAGED else address).resolve()
    load_model(folder)  # A damaged model is refused now, not once for each data set.
    document = read_document(folder)
    return Method(
        name=name,
        build=partial(_build_model, settings),
        version=f"somtab {__version__}, weights {document['weights_sha256'][:12]}",
        identity={"architecture": document["architecture"], "settings": settings, "code": _code_digest()},
        weights=folder,
        uses_gpu=True,
    )


def _build_model(settings: dict[str, Any], runtime: Runtime, weights: Path | None) -> Any:
    from somtab.inference.classifier import SOMTabClassifier
    from somtab.inference.networks import load_network, read_files, resolve_device

    assert weights is not None
    classifier = SOMTabClassifier(model=str(weights), device=runtime.device, random_state=runtime.seed, **settings)
    # Fills the cache that fit reads from, because the paper leaves loading out of the time.
    load_network(read_files(weights), resolve_device(runtime.device), classifier.precision)
    return classifier


def _code_digest() -> str:
    """Identify the code that predicts, which in a checkout changes while the version number does not."""
    package = Path(__file__).parents[1]
    files = [path for part in ("inference", "model", "tables") for path in sorted((package / part).rglob("*.py"))]
    return hashlib.sha256("".join(map(file_digest, files)).encode()).hexdigest()
