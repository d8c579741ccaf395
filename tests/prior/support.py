"""What the prior's tests share."""

import numpy as np
from scipy import stats

from somtab.config.prior import PriorConfig
from somtab.prior.draws import Draws, random_stream


def configured(values=None):
    """The paper's prior with some dotted keys changed."""
    tree = PriorConfig().model_dump()
    for key, value in (values or {}).items():
        *path, last = key.split(".")
        section = tree
        for name in path:
            section = section[name]
        section[last] = value
    return PriorConfig.model_validate(tree)


def only(prior):
    """The `mix` that puts all the weight on one prior."""
    return {name: float(name == prior) for name in ("dch_tailmix", "cauchy", "scm_tree")}


def make_draws(seed=0, values=None):
    return Draws(configured(values), random_stream((seed,)))


def fresh_draws(count, values=None):
    """The draws of `count` unrelated tasks."""
    config, rng = configured(values), random_stream((0,))
    return (Draws(config, rng) for _ in range(count))


def assert_shares(values, expected):
    """The values occur in the expected shares, within four standard errors, and no others occur."""
    values = list(values)
    assert set(values) <= {value for value, share in expected.items() if share}
    for value, share in expected.items():
        error = 4 * np.sqrt(share * (1 - share) / len(values))
        assert abs(values.count(value) / len(values) - share) <= error, value


def assert_follows(values, cdf):
    assert stats.kstest(np.ravel(values), cdf).pvalue > 1e-3


def assert_valid(task, rows, features, n_context, has_gaps=False):
    """Everything that the model and the training loop rely on."""
    assert task.X.dtype == np.float32 and task.y.dtype == np.int64 and task.X.flags.c_contiguous
    assert task.y.shape == (rows,) and len(task.X) == rows and task.n_context == n_context
    assert min(2, features) <= task.X.shape[1] <= features
    assert np.abs(task.X).max() <= 4  # False for NaN too.
    assert ((task.X.min(axis=0) < task.X.max(axis=0)) | has_gaps).all()
    classes = set(range(task.info["classes"]))
    assert len(classes) >= 2
    assert set(task.y[:n_context].tolist()) == set(task.y[n_context:].tolist()) == classes
    assert task.info["attempts"] == 1 + sum(task.info["rejections"].values())
