import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from somtab.tables.relevance import association, relevance
from somtab.tables.scaling import fit_scaling

pytestmark = pytest.mark.filterwarnings("error")
SCALINGS = ["standard", "quantile", "power"]
VALUES = np.random.default_rng(0).uniform(-1, 1, 200)


def scaled(values, scaling="standard"):
    return fit_scaling(values, scaling)(values)


def test_an_ordinary_column_gets_plain_z_scores_and_gaps_get_the_mean():
    assert_allclose(scaled(np.append(VALUES, np.nan)), [*stats.zscore(VALUES), 0], atol=1e-12)


def test_quantile_scaling_makes_a_skewed_column_normal():
    skewed = np.exp(8 * VALUES)
    assert_allclose(scaled(skewed, "quantile"), stats.norm.ppf((stats.rankdata(skewed) - 0.5) / 200), atol=0.02)
    assert abs(stats.skew(scaled(skewed, "power"))) < stats.skew(skewed) / 2


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize(("offset", "unit"), [(0, 1e300), (0, 1.7e308), (0, 1e-300), (1e9, 1e-2), (1e300, 1e290)])
def test_offset_and_unit_do_not_matter(scaling, offset, unit):
    assert_allclose(scaled(offset + unit * VALUES, scaling), scaled(VALUES, scaling), atol=1e-4)


@pytest.mark.parametrize("outliers", [[1e300], [np.inf, -np.inf], [-999_999.0] * 500])
def test_outliers_and_sentinels_do_not_squash_the_rest(outliers):
    assert_allclose(scaled(np.append(VALUES, outliers))[:200], stats.zscore(VALUES), atol=1e-12)


def test_a_few_wild_values_do_not_squash_a_column_of_few_values():
    flags = np.arange(100.0) % 2
    assert_allclose(scaled(np.append(flags, [-1e300, 1e299, 1e300]))[:100], 2 * flags - 1)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_order_survives_far_outside_the_context_in_float32(scaling):
    large = np.array([2, 5, 10, 1e3, 1e6, 1e100, 1e300, np.inf])
    scores = fit_scaling(VALUES, scaling)(np.concatenate([-large[::-1], large])).astype(np.float32)
    assert (np.diff(scores) > 0).all()
    assert_array_equal(scores[[0, -1]], [-4, 4])


@pytest.mark.parametrize("scaling", SCALINGS)
@given(context=st.lists(st.floats(), min_size=1, max_size=20), queries=st.lists(st.floats(), max_size=10))
@example(context=[2.0, 8.817814480721826e105, 1.0, -1.3267623583502096e128], queries=[0.0])
def test_any_floats_give_bounded_ordered_scores_that_ignore_the_batch(scaling, context, queries):
    transform = fit_scaling(np.array(context), scaling)
    values = np.sort(context + queries)
    scores = transform(values)
    assert (np.abs(scores) <= 4).all()
    assert (np.diff(scores[~np.isnan(values)]) >= -1e-15).all()  # Interpolation may round the last bit up.
    assert_array_equal(scores, [transform(np.array([value]))[0] for value in values])


def test_association_is_the_z_score_of_scipys_chi_squared_test():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=300)
    groups = np.where(rng.random(300) < 0.2, labels, rng.integers(4, size=300))
    p_value = stats.chi2_contingency(stats.contingency.crosstab(groups, labels).count).pvalue
    assert association(groups, labels) == pytest.approx(stats.norm.isf(p_value), abs=0.1)


def test_relevance_finds_shifts_and_bands_but_not_noise():
    assert relevance(VALUES, (VALUES > 0).astype(int), coded=False) > 8
    assert relevance(VALUES, (abs(VALUES) > 0.5).astype(int), coded=False) > 8
    assert relevance(VALUES, np.arange(200) % 2, coded=False) < 3


def plain_standard(column):
    """Standard scaling of one column, written for clarity."""
    finite, options = np.sort(column[np.isfinite(column)]), []
    for values in (finite, np.unique(finite)):
        median = values[(len(values) - 1) // 2]
        distances = np.sort(np.abs(values[values != median] - median))
        options.append((distances[(len(distances) - 1) // 2] if len(distances) else 1, median))
    spread, median = min(options)
    inliers = finite[np.abs(finite - median) <= 30 * spread]
    z = np.nan_to_num((column - inliers.mean()) / (inliers.std() or spread), posinf=np.inf, neginf=-np.inf)
    return np.where(np.abs(z) > 3, np.sign(z) * (4 - 1 / (1 + np.log1p(np.abs(np.abs(z) - 3)))), z)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_a_table_is_scaled_as_each_of_its_columns_alone(scaling):
    rng = np.random.default_rng(0)
    table = (rng.standard_cauchy((90, 30)) * rng.uniform(0.1, 5, 30)).round()
    table[rng.random(table.shape) < 0.1], table[3, :5], table[:, -1] = np.nan, -np.inf, np.nan
    assert_array_equal(scaled(table, scaling), np.column_stack([scaled(column, scaling) for column in table.T]))
    assert_allclose(scaled(table)[:, :-1].T, [plain_standard(column) for column in table.T[:-1]], atol=1e-12)
    assert scaled(table[:, :0], scaling).shape == (90, 0)
