import multiprocessing
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from somtab import SOMTabRegressor

X = np.random.default_rng(0).normal(size=(100, 5))


def fit_and_predict(rows):
    return SOMTabRegressor("packaged:small-regression-base").fit(X, X[:, 0]).predict(rows)


def check_forked_workers():
    torch.set_num_threads(2)
    model = SOMTabRegressor("packaged:small-regression-base").fit(X, X[:, 0])
    forking = multiprocessing.get_context("fork")
    with forking.Pool(1) as pool:
        answers = [pool.apply_async(model.predict, (X[:5],)).get(60)]
    answers += joblib.Parallel(2, backend=forking, timeout=60)([joblib.delayed(fit_and_predict)(X[:5])])
    assert torch.get_num_threads() == 2
    assert_allclose(answers, [model.predict(X[:5])] * 2, atol=1e-3)


@pytest.mark.slow
def test_forked_workers_fit_and_predict_after_a_fit_on_two_threads():
    """In a new interpreter, since this one may hold Ray's threads, and a fork would copy their locks."""
    code = "from tests.inference.test_forks import check_forked_workers; check_forked_workers()"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True, timeout=300)
