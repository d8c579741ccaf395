"""From `models:/` and `runs:/` addresses to a model's files. Only data is fetched, never the pyfunc's code."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from somtab.errors import InputError
from somtab.tracking.packaging import MODEL_SUBFOLDER
from somtab.tracking.registry import FORMAT_VERSION, Version, find_logged_model, find_version, versions_of_run
from somtab.tracking.store import find_run, open_existing, store_errors

if TYPE_CHECKING:
    from mlflow import MlflowClient

_MODEL = re.compile(r"models:/(?P<name>[^/@]+)[/@](?P<selector>[^/@]+)/?")
_RUN = re.compile(r"runs:/(?P<run>[\w-]+)(/(?P<path>.*?))?/?")


@dataclass(frozen=True)
class Location:
    """Where MLflow keeps a model folder."""

    tracking_uri: str
    artifact_uri: str
    version: Version | None = None

    @property
    def config_sha256(self) -> str | None:
        """The checksum that was recorded when the model was registered."""
        return self.version.tags.get("config_sha256") if self.version else None

    def read(self, name: str) -> bytes:
        """One file of the model folder."""
        from mlflow.artifacts import download_artifacts, list_artifacts

        store = self.tracking_uri
        with store_errors(store), tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
            # A failed download does not say whether the file or the server is missing, but a listing does.
            if not list_artifacts(self.artifact_uri, tracking_uri=store):
                raise InputError(
                    f"there is no somtab model at {self.artifact_uri}. Its run registered none there, "
                    "or the artifacts were moved or are on another machine."
                )
            path = download_artifacts(f"{self.artifact_uri}/{name}", dst_path=scratch, tracking_uri=store)
            return Path(path).read_bytes()


def locate(address: str, tracking_uri: str | None = None) -> Location:
    """Ask the store what an address stands for now."""
    if run := _RUN.fullmatch(address):
        return _locate_run(open_existing(tracking_uri), run["run"], run["path"])
    name, selector = split_address(address)
    client = open_existing(tracking_uri)
    return _locate_version(client, find_version(client, name, selector))


def split_address(address: str) -> tuple[str, str]:
    """The name, and the version or alias, of a `models:/` address."""
    match = _MODEL.fullmatch(address)
    if match is None:
        raise InputError(
            f"{address!r} is not a registry address. Write models:/somtab/3, models:/somtab@champion or runs:/RUN_ID."
        )
    return match["name"], match["selector"]


def _locate_version(client: MlflowClient, version: Version) -> Location:
    stored = version.tags.get("format_version", "")
    if stored.isdecimal() and int(stored) > FORMAT_VERSION:
        raise InputError(
            f"{version.address} has format version {stored}, and this somtab reads up to {FORMAT_VERSION}. "
            "Upgrade somtab."
        )
    with store_errors(client.tracking_uri):
        root = client.get_model_version_download_uri(version.name, str(version.number))
    return Location(client.tracking_uri, f"{root.rstrip('/')}/{MODEL_SUBFOLDER}", version)


def _locate_run(client: MlflowClient, run_id: str, path: str | None) -> Location:
    run = find_run(client, run_id)
    if run is None:
        raise InputError(f"the MLflow store has no run {run_id!r}. `somtab models show VERSION` gives a run's id.")
    with store_errors(client.tracking_uri):
        versions = [] if path else versions_of_run(client, run_id)
        logged = find_logged_model(client, run, path or "model")
    if versions:
        return _locate_version(client, find_version(client, versions[0].name, str(versions[0].number)))
    # Older runs keep their model among their own artifacts.
    root = logged.artifact_location if logged else f"{run.info.artifact_uri}/{path or 'model'}"
    return Location(client.tracking_uri, f"{root}/{MODEL_SUBFOLDER}")
