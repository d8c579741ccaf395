import numpy as np
import pandas as pd
import pytest

from somtab import SOMTabClassifier
from somtab.config.load import load_recipe
from somtab.inference.regressor import SOMTabRegressor
from somtab.model.format import save_model
from somtab.training.initial import initial_model


@pytest.fixture(scope="session")
def tiny_regressor(tmp_path_factory):
    """The folder of an untrained `smoke` model for regression."""
    folder = tmp_path_factory.mktemp("tiny") / "regressor"
    save_model(initial_model(load_recipe("smoke", ["task=regression"])), folder, {"recipe_name": "smoke"})
    return folder


@pytest.fixture
def make_regressor(tiny_regressor):
    return lambda **settings: SOMTabRegressor(**{"model": tiny_regressor, "n_estimators": 2, **settings})


@pytest.fixture
def make(tiny_model):
    """Classifiers on the untrained model, whose answers mean nothing but depend on every input."""
    return lambda **settings: SOMTabClassifier(**{"model": tiny_model, "n_estimators": 2, **settings})


@pytest.fixture
def table():
    """A clean table and its labels."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "size": rng.integers(-64, 64, 60) / 8,
            "count": rng.integers(0, 5, 60).astype(float),
            "flag": rng.integers(0, 2, 60).astype(float),
            "colour": rng.choice(["red", "green", "blue"], 60),
            "day": rng.integers(0, 2000, 60) * 86_400.0,
        }
    )
    frame.loc[::7, ["count", "flag", "colour"]] = None
    return frame, rng.integers(0, 3, 60)
