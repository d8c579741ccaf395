"""A folder on a local disk or a shared mount."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from somtab.storage.atomic import PARTIAL_SUFFIX, atomic_create, atomic_write, explain
from somtab.storage.base import Folder, checked_name
from somtab.storage.retry import with_retries

T = TypeVar("T")


class LocalFolder(Folder):
    """A `Folder` at an absolute path."""

    def __init__(self, path: Path, patience: float) -> None:
        self.path = path
        self._patience = patience

    @property
    def uri(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> "LocalFolder":
        return LocalFolder(self.path / checked_name(name), self._patience)

    def read(self, name: str) -> bytes:
        return self._call("read", name, Path.read_bytes)

    def read_range(self, name: str, start: int, length: int) -> bytes:
        def read(path: Path) -> bytes:
            with path.open("rb") as file:
                file.seek(start)
                return file.read(length)

        return self._call("read", name, read)

    def write(self, name: str, data: bytes) -> None:
        self._call("write", name, lambda path: atomic_write(path, data))

    def write_new(self, name: str, data: bytes) -> bool:
        return self._call("write", name, lambda path: atomic_create(path, data))

    def exists(self, name: str) -> bool:
        return self._call("look for", name, Path.exists)

    def names(self) -> list[str]:
        return sorted(name for name in self._entries() if not _is_partial(name))

    def sizes(self) -> dict[str, int]:
        def measure(root: Path) -> dict[str, int]:
            files = (p for p in root.rglob("*") if p.is_file() and not _is_partial(p.name))
            return {p.relative_to(root).as_posix(): p.stat().st_size for p in sorted(files)}

        return self._call("list", None, measure)

    def remove(self, name: str) -> None:
        def remove(path: Path) -> None:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

        self._call("remove", name, remove)

    def discard_partial(self) -> None:
        for name in filter(_is_partial, self._entries()):
            self.remove(name)

    def _entries(self) -> list[str]:
        try:
            return self._call("list", None, os.listdir)
        except FileNotFoundError:
            return []

    def _call(self, action: str, name: str | None, operation: Callable[[Path], T]) -> T:
        path = self.path if name is None else self.path / checked_name(name)

        def attempt() -> T:
            try:
                return operation(path)
            except FileNotFoundError:
                raise
            except OSError as error:
                raise explain(error, action, path) from error

        return with_retries(attempt, self._patience)


def cache_folder() -> Path:
    """Where somtab keeps what it can fetch or make again: `$SOMTAB_CACHE`, or else the user's cache folder."""
    default = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "somtab")
    return Path(os.path.abspath(os.path.expanduser(os.environ.get("SOMTAB_CACHE") or default)))


def _is_partial(name: str) -> bool:
    return name.startswith(".") and name.endswith(PARTIAL_SUFFIX)
