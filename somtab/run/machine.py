"""Two facts about where this process runs: how many cores it has, and where its output will last."""

import os
from pathlib import Path


def usable_cores() -> int:
    """Count the cores that this process may use, honouring its affinity mask."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def lasting(location: str | Path) -> str:
    """Make an output location absolute, and keep it out of a Ray job's temporary folder.

    `ray job submit --working-dir` runs the job in a copy that Ray deletes afterwards. There, a
    relative path is taken from `~/somtab` instead. An address such as `s3://...` is unchanged.
    """
    if "://" in str(location):
        return str(location)
    path = Path(location).expanduser()
    if not path.is_absolute() and "working_dir_files" in Path.cwd().parts:
        path = Path.home() / "somtab" / path
    return os.path.abspath(path)
