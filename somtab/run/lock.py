"""The lock that keeps two jobs out of one run, on a disk or on S3.

A job takes the lock by creating the next numbered file in `lock/`, which only one job can do, and
keeps it by rewriting that file. A holder on this machine is known dead as soon as its process is
gone. One elsewhere is taken for dead once its file has stood still for a whole lease.
"""

import contextlib
import json
import logging
import os
import socket
import time
import uuid
from pathlib import Path
from typing import Any

import psutil

from somtab.errors import InputError, SomtabError
from somtab.storage.folder import Folder, StorageError, open_folder
from somtab.storage.local import LocalFolder

logger = logging.getLogger(__name__)

LEASE_SECONDS = 45.0
_FORMAT_VERSION = 1


class RunLock:
    """Held from construction until `release`. Raises `InputError` if a live job has it."""

    def __init__(self, run_folder: Folder, name: str, lease: float = LEASE_SECONDS) -> None:
        self._folder, self._name = run_folder / "lock", name
        self.token = uuid.uuid4().hex
        number, holder = _newest(self._folder)
        if holder is not None and self._is_alive(holder, lease):
            raise self._refusal(holder)
        self._number = number + 1
        if not self._folder.write_new(_file(self._number), self._content()):
            raise self._refusal(_newest(self._folder)[1] or {})
        for stale in self._folder.names():
            if stale < _file(self._number):
                self._folder.remove(stale)
        # From here on nothing waits for storage: a renewal comes again soon, and a lease runs out by itself.
        self._folder = open_folder(self._folder.uri, patience=0)

    def renew(self) -> bool:
        """Show that this job lives. False means that another took over while it could not show it."""
        number, holder = _newest(self._folder)
        if number != self._number or holder is None or holder.get("token") != self.token:
            return False
        self._folder.write(_file(self._number), self._content())
        return True

    def release(self) -> None:
        """Give the lock up. If storage is failing, the lease runs out instead."""
        with contextlib.suppress(StorageError):
            if (_newest(self._folder)[1] or {}).get("token") == self.token:
                self._folder.remove(_file(self._number))
        if isinstance(self._folder, LocalFolder):
            with contextlib.suppress(OSError):  # Only empty folders go: a refused start leaves nothing behind.
                self._folder.path.rmdir()
                self._folder.path.parent.rmdir()

    def _is_alive(self, holder: dict[str, Any], lease: float) -> bool:
        if holder.get("machine") == _machine():
            if not _process_lives(holder):
                return False
            if time.time() - holder["time"] < lease:
                return True
        logger.info(
            "Run '%s' was last held by %s. Watching for up to %.0f s whether it still runs.",
            *(self._name, _describe(holder), lease),
        )
        # Clocks differ between machines, so the file's changes are watched and its time is not trusted.
        deadline = time.monotonic() + lease
        while time.monotonic() < deadline:
            time.sleep(min(1.0, lease / 10))
            if (now := _newest(self._folder)[1]) != holder:
                return now is not None
        return False

    def _refusal(self, holder: dict[str, Any]) -> InputError:
        return InputError(
            f"run '{self._name}' is already running, in {_describe(holder)}. Follow it with "
            f"`somtab status {self._name}`, or give this job another run.name."
        )

    def _content(self) -> bytes:
        holder = {
            "format_version": _FORMAT_VERSION,
            "token": self.token,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "birth": _birth(psutil.Process()),
            "time": time.time(),
        }
        return json.dumps(holder).encode()


def live_token(run_folder: Folder) -> str | None:
    """The token of the job that holds the lock, if one seems to. It answers at once, by this clock."""
    _, holder = _newest(run_folder / "lock")
    if not holder or (holder["machine"] == _machine() and not _process_lives(holder)):
        return None
    return str(holder["token"]) if time.time() - holder["time"] < 2 * LEASE_SECONDS else None


def _newest(folder: Folder) -> tuple[int, dict[str, Any] | None]:
    """The highest lock number and its holder: None if there is none, and empty if it is unreadable."""
    numbers = [int(stem) for name in folder.names() if (stem := name.removesuffix(".json")).isdigit()]
    if not numbers:
        return 0, None
    try:
        holder = json.loads(folder.read(_file(max(numbers))))
    except FileNotFoundError:
        return max(numbers), None
    except ValueError:
        return max(numbers), {}
    if holder["format_version"] > _FORMAT_VERSION:
        raise SomtabError(f"{folder} was written by a newer somtab. Upgrade somtab.")
    return max(numbers), holder


def _file(number: int) -> str:
    return f"{number:06d}.json"


def _describe(holder: dict[str, Any]) -> str:
    return f"process {holder['pid']} on {holder['host']}" if holder else "another process"


def _machine() -> str:
    """What two processes share if a process id means the same to both. Containers can share a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")]
    return " ".join(parts)


def _birth(process: psutil.Process) -> float:
    """When a process started, counted from boot. It tells the holder from a later owner of its id."""
    return float(process.create_time() - psutil.boot_time())


def _process_lives(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        return bool(process.status() != psutil.STATUS_ZOMBIE and abs(_birth(process) - holder["birth"]) < 5)
    except psutil.NoSuchProcess:
        return False
