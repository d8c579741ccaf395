"""Small models and tasks for the tests of the network."""

import torch

from somtab.config.model import ModelConfig
from somtab.model.build import build_network
from somtab.model.fast import accelerate

READERS = ["attention", "mamba"]
EXTRAS = dict.fromkeys(["column_codes", "pairs", "curves", "context_size", "votes"], True)
SIZES = {
    "width": 16,
    "heads": 2,
    "variable_blocks": 2,
    "variable_slots": 6,
    "sample_blocks": 2,
    "sample_slots": 3,
    "row_tokens": 2,
    "reader_blocks": 2,
    "reader_heads": 4,
    "max_classes": 5,
    "mamba": {"state": 4, "head_size": 4},
}


def scramble(module):
    """Move every parameter off its start, where zero biases, unit gains and tiny steps would hide mistakes."""
    with torch.no_grad():
        for name, parameter in module.named_parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
            if name.endswith(("dt_bias", "A_log")):
                parameter.uniform_(-3, 0)
    return module


def tiny_network(task="classification", **sizes):
    torch.manual_seed(0)
    network = scramble(build_network(ModelConfig(**SIZES | sizes), task))
    accelerate(network)
    return network


def random_task(tasks=2, context=20, queries=7, features=5, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(tasks, context + queries, features, generator=generator)
    return X, torch.randint(4, (tasks, context), generator=generator)


def cached_logits(model, X, y, n_features=None):
    context = y.shape[1]
    return model.predict(model.encode_context(X[:, :context], y, n_features), X[:, context:])


def gradients(module, output):
    """The gradient of a fixed, uneven function of `output`, by parameter name."""
    names, parameters = zip(*module.named_parameters(), strict=True)
    return dict(zip(names, torch.autograd.grad(output.sin().sum(), parameters), strict=True))


def assert_close(found, expected, tolerance=1e-4):
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance, check_dtype=False)
