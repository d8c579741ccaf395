import copy

import numpy as np
import pytest
import torch

from somtab.config.load import load_recipe
from somtab.training.initial import initial_model
from somtab.training.optimizer import MuonAdamW, orthogonalise


@pytest.mark.parametrize("shape", [(3, 8, 20), (2, 20, 8), (1, 1, 6)])
def test_orthogonalising_applies_the_quintic_to_each_singular_value(shape):
    matrices = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    u, s, vt = np.linalg.svd(matrices.double().numpy(), full_matrices=False)
    s /= np.linalg.norm(s, axis=1, keepdims=True)
    for _ in range(5):
        s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
    np.testing.assert_allclose(orthogonalise(matrices, 5), (u * s[:, None]) @ vt, atol=1e-4)
    assert s.min() > 0.6 and s.max() < 1.25


def test_a_zero_gradient_gives_a_zero_update():
    assert not orthogonalise(torch.zeros(1, 4, 4), 5).any()


def test_muon_gets_the_matrices_and_adamw_the_embeddings_and_the_rest():
    recipe = load_recipe("smoke")
    model = initial_model(recipe)
    optimizer = MuonAdamW(model, recipe.training)
    assert sorted([*optimizer.muon, *optimizer.adamw]) == sorted(name for name, _ in model.named_parameters())
    assert all(parameter.ndim == 2 for parameter in optimizer.muon.values())
    assert {"head.up.weight", "reader.blocks.0.feed_forward.down.weight"} <= set(optimizer.muon)
    assert {"late_labels.weight", "encoder.sample.row_tokens", "head.up.bias"} <= set(optimizer.adamw)
    assert not any("conv1d" in name or "encoder.cells" in name for name in optimizer.muon)


def test_three_steps_agree_with_torchs_own_optimisers():
    recipe = load_recipe("smoke", ["training.weight_decay=0.5"])
    start = initial_model(recipe)
    ours, theirs = copy.deepcopy(start), dict(copy.deepcopy(start).named_parameters())
    optimizer = MuonAdamW(ours, recipe.training)
    shared = {"lr": 0.01, "weight_decay": 0.5}
    references = [
        torch.optim.Muon([theirs[n] for n in optimizer.muon], momentum=0.95, adjust_lr_fn="match_rms_adamw", **shared),
        torch.optim.AdamW([theirs[n] for n in optimizer.adamw], betas=(0.9, 0.95), eps=1e-8, **shared),
    ]
    generator = torch.Generator().manual_seed(0)
    for _ in range(3):
        for name, parameter in ours.named_parameters():
            parameter.grad = torch.randn(parameter.shape, generator=generator)
            theirs[name].grad = parameter.grad.clone()
        optimizer.step(0.01)
        for reference in references:
            reference.step()
    for (name, found), before in zip(ours.named_parameters(), start.parameters(), strict=True):
        # torch's Muon iterates in bfloat16, which costs it a few per cent.
        tolerance = 0.05 if name in optimizer.muon else 1e-4
        assert (found - theirs[name]).norm() <= tolerance * (theirs[name] - before).norm(), name
