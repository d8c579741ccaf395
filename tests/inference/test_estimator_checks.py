"""scikit-learn's own checks, with every default. Some need a model that has learnt something."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from somtab import SOMTabClassifier


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([SOMTabClassifier()])
def test_estimator_check(estimator, check):
    check(estimator)
