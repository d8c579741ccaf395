import numpy as np
import pandas as pd
import pytest


@pytest.mark.slow
def test_every_real_table_gives_predictions(shared_data, make):
    paths = sorted((shared_data / "tables").glob("*.parquet"))
    assert paths
    for path in paths:
        table = pd.read_parquet(path)
        table = table.sample(min(len(table), 300), random_state=0)
        X, is_context = table.drop(columns=["target", "split"]), table["split"] == "train"
        model = make(n_estimators=1).fit(X[is_context], table["target"][is_context])
        found = model.predict_proba(X[~is_context])
        assert found.shape == ((~is_context).sum(), table["target"][is_context].nunique()), path.name
        assert np.allclose(found.sum(axis=1), 1), path.name
        assert np.ptp(found, axis=0).max() > 0, path.name
