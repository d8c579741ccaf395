"""A real SQLite store with three registered versions, each with its own weights."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

from somtab.config.load import load_recipe
from somtab.model.format import load_model, save_model
from somtab.tracking.registry import register_model
from somtab.tracking.store import open_client, tracking_uri
from somtab.training.initial import initial_model

ACCURACIES = (0.7, 0.9, 0.8)


@dataclass
class Registered:
    uri: str
    client: object
    runs: list
    folders: list


def shaken(model, seed):
    """An untrained model gives every row nearly the same answer."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.05 * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(seed))
    return model


def write_model(base, folder, seed, accuracy=0.5):
    model = shaken(load_model(base), seed)
    scores = {"iris": (accuracy + 0.05, 1 - accuracy), "wine": (accuracy - 0.05, 1 - accuracy)}
    metadata = {
        "recipe_name": "smoke",
        "recipe": {"prior": {"mix": {"dch_tailmix": 3, "cauchy": 1, "scm_tree": 0}}},
        "steps": 40 * seed,
        "seed": seed,
        "commit": "abc1234",
        "compute": {"device": "cpu", "seconds": 12.5},
        "scores": {name: {"accuracy": a, "log_loss": loss} for name, (a, loss) in scores.items()},
        "limits": ["It has learnt nothing."],
    }
    save_model(model, folder, metadata)
    return folder


@pytest.fixture(scope="module")
def three_versions(tiny_model, tmp_path_factory):
    root = tmp_path_factory.mktemp("registry")
    uri = tracking_uri(f"sqlite:///{root}/mlflow.db")
    store = Registered(uri, open_client(uri), [], [])
    for seed, accuracy in enumerate(ACCURACIES, start=1):
        store.runs.append(store.client.create_run("0", run_name=f"run-{seed}").info.run_id)
        store.folders.append(write_model(tiny_model, root / f"model-{seed}", seed, accuracy))
        register_model(uri, store.runs[-1], store.folders[-1], "somtab")
    return store


@pytest.fixture(scope="module")
def regressor(three_versions, tmp_path_factory):
    """Two regressors' folders, the better first, and the address of that one."""
    root, folders = tmp_path_factory.mktemp("regressors"), []
    for seed, error in ((1, 0.2), (2, 0.4)):
        model = shaken(initial_model(load_recipe("smoke", ["task=regression"])), seed)
        folders.append(root / str(seed))
        save_model(model, folders[-1], {"scores": {"diabetes": {"r2": 1 - error, "rmse": error, "scaled_crps": error}}})
    run = three_versions.client.create_run("0").info.run_id
    return SimpleNamespace(folders=folders, address=register_model(three_versions.uri, run, folders[0], "numbers"))


@pytest.fixture
def store(three_versions, tmp_path, monkeypatch):
    """The store with no aliases, named by the environment, and an empty cache and working folder."""
    for alias in three_versions.client.get_registered_model("somtab").aliases:
        three_versions.client.delete_registered_model_alias("somtab", alias)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", three_versions.uri)
    monkeypatch.setenv("SOMTAB_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return three_versions
