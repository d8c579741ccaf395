"""Which code and which libraries a run used."""

import contextlib
import json
import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from somtab import __version__

_LIBRARIES = ("torch", "ray", "numpy", "scipy", "mlflow", "scikit-learn", "mamba-ssm", "causal-conv1d")
_ROOT = Path(__file__).resolve().parents[2]


class Code(NamedTuple):
    """The git commit of the running somtab, and whether tracked files differ from it. None if unknown."""

    commit: str | None
    dirty: bool | None


def code_version() -> Code:
    """Ask git in a checkout, and pip's record after `pip install git+...`."""
    # An installed package can lie inside another project's repository, whose commit would mislead.
    if (_ROOT / ".git").exists():
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return Code(_git("rev-parse", "HEAD"), bool(_git("status", "--porcelain", "--untracked-files=no")))
    with contextlib.suppress(metadata.PackageNotFoundError, KeyError):
        origin = json.loads(metadata.distribution("somtab").read_text("direct_url.json") or "{}")
        return Code(origin["vcs_info"]["commit_id"], False)
    return Code(None, None)


def library_versions() -> dict[str, str]:
    """The versions of Python, somtab, and those libraries behind a run's numbers that are installed."""
    versions = {"python": platform.python_version(), "somtab": __version__}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(_ROOT), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.strip()
