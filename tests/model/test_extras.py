"""The layers beyond the paper keep the properties of the paper's network."""

import pytest
import torch
from pydantic import ValidationError

from somtab import SOMTabClassifier
from somtab.config.load import load_recipe
from somtab.config.model import ModelConfig
from somtab.inference.sources import PRETRAINED
from somtab.model.counting import _peak_of_prediction, context_bytes
from somtab.model.extras.pairs import PairRead
from somtab.model.fast import plain
from somtab.model.format import load_model, read_document, save_model
from somtab.model.paper.context import Context
from somtab.training.learner import Learner
from somtab.training.soundness import compare_paths
from tests.model.tiny import EXTRAS, assert_close, cached_logits, gradients, random_task, tiny_network

VARIANTS = [*({"extras": {name: True}} for name in EXTRAS), {"extras": EXTRAS}, {"extras": EXTRAS, "reader": "mamba"}]


@pytest.mark.parametrize("task", ["classification", "regression"])
@pytest.mark.parametrize("sizes", VARIANTS, ids=lambda sizes: "+".join([*sizes["extras"], sizes.get("reader", "")]))
def test_padding_caching_and_the_fast_paths_change_nothing_and_every_weight_learns(sizes, task):
    model, (X, y), widths = tiny_network(task, **sizes), random_task(), [5, 2]
    y = y + X[:, :20, 0] if task == "regression" else y
    with plain(model):
        alone = torch.cat([model(X[i : i + 1, :, :width], y[i : i + 1]) for i, width in enumerate(widths)])
    X[1, :, 2:] = torch.nan
    together = model(X, y, torch.tensor(widths))
    assert_close(together, alone, 3e-4)
    assert_close(cached_logits(model, X, y, torch.tensor(widths)), alone, 3e-4)
    assert [name for name, gradient in gradients(model, together).items() if not gradient.abs().max() > 1e-7] == []


def test_a_query_sees_no_other_query_and_no_order_of_the_context():
    model, (X, y), order = tiny_network(extras=EXTRAS), random_task(), torch.randperm(20)
    logits = model(X.requires_grad_(), y)
    (influence,) = torch.autograd.grad(logits[0, 3].sin().sum(), X)
    assert influence.abs().sum(2).nonzero().tolist() == [[0, row] for row in [*range(20), 23]]
    assert_close(model(torch.cat([X[:, order], X[:, 20:]], dim=1), y[:, order]), logits)


@pytest.mark.parametrize("on", [False, True])
def test_context_size_tells_a_context_from_the_same_rows_twice(on):
    model, (X, y) = tiny_network(extras=EXTRAS | {"context_size": on, "pairs": False, "curves": False}), random_task()
    assert torch.allclose(model(torch.cat([X[:, :20], X], dim=1), y.repeat(1, 2)), model(X, y), atol=1e-4) != on


@pytest.mark.parametrize("on", [False, True])
def test_only_column_codes_tell_a_row_which_column_a_value_is_in(on):
    model, (X, y) = tiny_network(extras={"column_codes": on}, group_offsets=[0]), random_task()
    assert torch.allclose(model(X.flip(2), y), model(X, y), atol=1e-4) != on


def pair_read(X, y):
    """What an untrained read tells the queries of each class, and how much it makes of each column."""
    torch.manual_seed(0)
    read, live = PairRead(ModelConfig(width=1, heads=1, sample_slots=64, mamba={"head_size": 1})), X[:1] == X[:1]
    read.to_row, read.to_cell.data = torch.nn.Linear(10, 10, bias=False), torch.ones(1)
    torch.nn.init.eye_(read.to_row.weight)
    strengths, votes = read(X[None], y[None, :600].long(), live, Context(600))
    return votes[0, 600:], strengths.flatten()


@pytest.mark.parametrize(
    ("levels", "label"),
    [(None, lambda a, b: a * b > 0), (2, lambda a, b: a != b), (3, lambda a, b: (a + b) % 3)],
    ids=["same sign", "either but not both", "sum of grades"],
)
def test_the_read_of_pairs_finds_two_columns_that_say_nothing_alone(levels, label):
    torch.manual_seed(1)
    X = torch.randn(900, 12) if levels is None else torch.randint(levels, (900, 12)).float()
    y = label(X[:, 2], X[:, 7])
    votes, strengths = pair_read((X - X.mean(0)) / X.std(0), y)
    assert (votes[:, : int(y.max()) + 1].argmax(1) == y[600:]).float().mean() > 0.9
    assert set(strengths.topk(2).indices.tolist()) == {2, 7}


def test_the_read_of_pairs_makes_little_of_noise_or_of_one_column():
    torch.manual_seed(1)
    X = torch.randn(900, 12)
    joint = pair_read(X, X[:, 2] * X[:, 7] > 0)[0].abs().mean()
    for y in (torch.rand(900) > 0.5, X[:, 3] > 0):
        assert pair_read(X, y)[0].abs().mean() < joint / 5


def test_the_read_of_pairs_counts_an_effect_once_though_its_columns_are_repeated():
    torch.manual_seed(1)
    X = torch.randn(900, 2)
    y = X[:, 0] * X[:, 1] > 0
    once, often = (pair_read(X.repeat(1, times), y)[0].abs().mean() for times in (1, 6))
    assert 0.7 < often / once < 1.3


def test_a_structured_run_passes_its_checks_and_its_model_comes_back(tmp_path):
    model = Learner(load_recipe("mini")).model
    assert model.config.extras.model_dump() == EXTRAS
    assert compare_paths(model, pack=True) == []
    save_model(model, tmp_path / "with", {})
    assert torch.equal(load_model(tmp_path / "with")(*random_task()), model(*random_task()))
    save_model(tiny_network(), tmp_path / "without", {})
    assert "extras" not in read_document(tmp_path / "without")["architecture"]


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "features"), [(64, 100), (1000, 100), (1000, 30), (1000, 2)])
def test_the_estimate_of_memory_is_a_little_above_the_peak(rows, features):
    model = load_model(PRETRAINED / "mini")
    assert 1 < context_bytes(model, features)(rows) / _peak_of_prediction(model, rows, features) < 2.5


@pytest.mark.slow
def test_the_packaged_mini_finds_two_of_ten_columns_and_answers_a_row_as_in_a_batch():
    X = torch.randn(1400, 10, generator=torch.Generator().manual_seed(0)).numpy()
    y = X[:, 1] * X[:, 6] > 0
    fitted = SOMTabClassifier("packaged:mini").fit(X[:1000], y[:1000])
    assert fitted.score(X[1000:], y[1000:]) > 0.9
    assert (fitted.predict_proba(X[1007:1008])[0] == fitted.predict_proba(X[1000:])[7]).all()


def test_the_kernel_head_is_refused_beside_them():
    with pytest.raises(ValidationError, match="neither the kernel head"):
        ModelConfig(extras=EXTRAS, kernel={"enabled": True})
