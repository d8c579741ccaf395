import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

# Set before any library reads them, and inherited by every process that a test starts.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    HF_HUB_OFFLINE="1",
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_MODEL_CATALOG_URI="",
    OMP_NUM_THREADS="1",
    RAY_USAGE_STATS_ENABLED="0",
)
for name in (
    *("MLFLOW_REGISTRY_URI", "MLFLOW_TRACKING_URI", "RAY_ADDRESS"),
    *("SOMTAB_CLUSTER_LIMITS", "SOMTAB_RECIPE", "SOMTAB_STORAGE", "SOMTAB_WEBHOOK_URL"),
):
    os.environ.pop(name, None)

# With torch, MLflow and Ray loaded, Python's default has this process spend a fifth of its time looking for cycles.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever of our modules are imported by then, so examples would depend on the
# tests that ran before. It has no setting for that.
pytest.MonkeyPatch().setattr(providers, "_get_local_constants", providers.Constants)

pytest_plugins = ["tests.storage.s3"]

ROOT = Path(__file__).resolve().parents[1]


def pytest_collection_modifyitems(items):
    """Files that start clusters go first, so that the two test processes end together on quick ones."""
    clustered = {item.path for item in items if item.get_closest_marker("cluster")}
    items.sort(key=lambda item: item.path not in clustered)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """Real tables, which are not part of the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real tables are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    """The folder of an untrained `smoke` model."""
    from somtab.config.load import load_recipe
    from somtab.model.format import save_model
    from somtab.training.initial import initial_model

    folder = tmp_path_factory.mktemp("tiny") / "model"
    save_model(initial_model(load_recipe("smoke")), folder, {"recipe_name": "smoke", "steps": 0, "seed": 42})
    return folder
