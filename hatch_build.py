"""Notes the git commit in a wheel or a source archive, so that a run from an installed somtab can record it."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NOTE = "somtab/commit.json"


class CommitHook(BuildHookInterface):
    """Takes the commit from `$SOMTAB_COMMIT`, where `-dirty` may follow it as in `git describe`, or else from git."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        # An editable install asks git as it runs, and a source archive already has its note.
        if version == "editable" or Path(self.root, NOTE).exists():
            return
        if described := os.environ.get("SOMTAB_COMMIT") or self._ask_git():
            commit = described.removesuffix("-dirty")
            note = Path(self._scratch.name, "commit.json")
            note.write_text(json.dumps({"commit": commit, "dirty": commit != described}))
            build_data["force_include"][str(note)] = NOTE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    def _ask_git(self) -> str | None:
        if not Path(self.root, ".git").exists():
            return None
        command = ["git", "-C", self.root, "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        try:
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"Runs of this build will record no commit, since git failed: {error}")
            return None
