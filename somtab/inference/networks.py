"""Loading a model once a process, and holding its files for a pickle."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch

from somtab.errors import InputError
from somtab.inference.sources import staged_as
from somtab.model.fast.precision import prepare_for_inference, resolve_precision
from somtab.model.format import CONFIG_FILE, WEIGHTS_FILE, load_model
from somtab.model.interface import Network, has_global_hook
from somtab.model.settings import standard_settings


class ModelFiles(NamedTuple):
    """The contents of a model folder, and where it was."""

    config: bytes
    weights: bytes
    origin: str
    trusted: bool = False
    """Whether any code that the model holds may run."""


def read_files(folder: Path, trust_code: bool = False) -> ModelFiles:
    """Read a model folder. While it is unchanged, all estimators share one copy."""
    stats = [(folder / name).stat() for name in (CONFIG_FILE, WEIGHTS_FILE)]
    files = _read(folder.resolve(), tuple((s.st_ino, s.st_ctime_ns, s.st_size) for s in stats))
    return files._replace(trusted=True) if trust_code is True else files


def load_network(files: ModelFiles, device: torch.device, precision: str) -> Network:
    """The network, ready for inference. It is shared, so it must not be changed."""
    resolve_precision(precision, device)  # refuses a bad name before it is a key; `auto` also needs the model
    return _load(files, device, precision, has_global_hook())


def resolve_device(name: str | torch.device) -> torch.device:
    """``auto`` is the GPU where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device {name!r} is not there: torch sees {torch.cuda.device_count()} GPUs. Use device='cpu' or 'auto'."
        )
    return device


@lru_cache(maxsize=4)
def _read(folder: Path, _signature: object) -> ModelFiles:
    return ModelFiles((folder / CONFIG_FILE).read_bytes(), (folder / WEIGHTS_FILE).read_bytes(), str(folder))


@lru_cache(maxsize=4)
@standard_settings()
def _load(files: ModelFiles, device: torch.device, precision: str, _watched: bool) -> Network:
    """A network that is prepared under a global hook lacks the fast paths, so it must not serve later calls."""
    with staged_as(files.origin) as folder:
        (folder / CONFIG_FILE).write_bytes(files.config)
        (folder / WEIGHTS_FILE).write_bytes(files.weights)
        model = load_model(folder, files.trusted)
    return prepare_for_inference(model, device, resolve_precision(precision, device, model.config))
