"""Proposing a sweep's next trial. A proposal is a function of the seed and the trials so far, so it holds no state.

K weights are K - 1 numbers in [0, 1]. Each is the quantile of the share that one weight takes of what the earlier
ones left, which under a symmetric Dirichlet is Beta distributed. Uniform numbers thus give exact Dirichlet draws,
and Optuna searches a box in which every point is a valid mixture.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv

from somtab.config.recipe import Recipe
from somtab.config.space import Dimension, value_at
from somtab.config.sweep import Sweep
from somtab.experiments.results import Trial

_RANDOM_STARTS = 5
_DIGITS = 4
_DRAWS = 1000


def trial_name(number: int) -> str:
    """Trials count from 0, the reference."""
    return f"trial-{number:03d}"


REFERENCE = trial_name(0)


def propose(sweep: Sweep, number: int, earlier: Sequence[Trial]) -> dict[str, Any]:
    """The value of each swept key in trial `number`. Values that a trial has had are drawn again, at random."""
    if number == 0:
        paper = Recipe()
        return {key: value_at(paper if how.simplex else sweep.recipe, key) for key, how in sweep.space.items()}
    rng = np.random.default_rng((sweep.seed, number))
    for attempt in range(_DRAWS):
        if sweep.search == "optuna" and attempt == 0:
            point = _ask_optuna(sweep, earlier, int(rng.integers(2**31)))
        else:
            point = {axis: rng.integers(size) if size else rng.random() for axis, size in _axes(sweep)}
        values = {key: _value(key, how, point) for key, how in sweep.space.items()}
        if all(values != trial.values for trial in earlier):
            break
    return values


def distinct_trials(sweep: Sweep) -> int:
    """`sweep.trials`, or fewer if the space is all choices and has fewer combinations."""
    if not all(how.choice for how in sweep.space.values()):
        return sweep.trials
    choices = {key: how.choice or () for key, how in sweep.space.items()}
    first_is_extra = any(value not in choices[key] for key, value in propose(sweep, 0, []).items())
    return min(sweep.trials, math.prod(map(len, choices.values())) + first_is_extra)


def to_simplex(quantiles: Sequence[float], concentration: float) -> list[float]:
    """One more weight than there are quantiles, rounded for people to read, and summing to 1."""
    weights, left = [], 1.0
    for index, quantile in enumerate(quantiles):
        quantile = quantile if quantile > 1e-30 else 0.0  # SciPy gives NaN for some that are all but zero.
        weights.append(left * float(betaincinv(concentration, concentration * (len(quantiles) - index), quantile)))
        left -= weights[-1]
    rounded = [round(weight, _DIGITS) for weight in (*weights, left)]
    largest = int(np.argmax(rounded))
    rounded[largest] = round(rounded[largest] + 1 - sum(rounded), _DIGITS)
    return rounded


def from_simplex(weights: Sequence[float], concentration: float) -> list[float]:
    """The inverse of `to_simplex`. Where nothing is left to share, any quantile will do."""
    quantiles = []
    for index, weight in enumerate(weights[:-1]):
        left, others = sum(weights[index:]), len(weights) - 1 - index
        quantiles.append(float(betainc(concentration, concentration * others, weight / left)) if left else 0.5)
    return quantiles


def _components(key: str) -> list[str]:
    return list(value_at(Recipe(), key))


def _axes(sweep: Sweep) -> Iterator[tuple[str, int | None]]:
    """Each axis of the box, with its number of choices, or None where it is [0, 1]."""
    for key, how in sweep.space.items():
        if how.simplex:
            yield from ((f"{key}.{name}", None) for name in _components(key)[:-1])
        else:
            yield key, len(how.choice) if how.choice else None


def _value(key: str, how: Dimension, point: Mapping[str, Any]) -> Any:
    if how.simplex:
        names = _components(key)
        return dict(zip(names, to_simplex([point[f"{key}.{name}"] for name in names[:-1]], how.simplex), strict=True))
    if how.choice:
        return how.choice[point[key]]
    assert how.bounds is not None
    (low, high), share = how.bounds, float(point[key])
    if how.integer:
        return min(high, low + math.floor(share * (high - low + 1)))
    value = low * (high / low) ** share if how.log_uniform else low + share * (high - low)
    return min(max(float(f"{value:.{_DIGITS}g}"), low), high)


def _position(key: str, how: Dimension, value: Any) -> dict[str, Any]:
    """Where a value lies in the box. The first trial's may lie outside, and then says nothing about that axis."""
    if how.simplex:
        names = _components(key)
        quantiles = from_simplex([value[name] for name in names], how.simplex)
        return {f"{key}.{name}": quantile for name, quantile in zip(names[:-1], quantiles, strict=True)}
    if how.choice:
        return {key: how.choice.index(value)} if value in how.choice else {}
    assert how.bounds is not None
    low, high = how.bounds
    if not isinstance(value, int | float) or not low <= value <= high or low == high:
        return {}
    if how.integer:
        return {key: (value - low + 0.5) / (high - low + 1)}
    return {key: math.log(value / low) / math.log(high / low) if how.log_uniform else (value - low) / (high - low)}


def _ask_optuna(sweep: Sweep, earlier: Sequence[Trial], seed: int) -> dict[str, Any]:
    """Build a study from the trials so far, and ask it once."""
    import optuna
    from optuna.distributions import CategoricalDistribution, FloatDistribution
    from optuna.trial import TrialState, create_trial

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    axes = {
        axis: CategoricalDistribution(range(size)) if size else FloatDistribution(0, 1) for axis, size in _axes(sweep)
    }
    sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_STARTS)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for trial in earlier:
        if trial.state == "running":
            continue
        point: dict[str, Any] = {}
        for key, how in sweep.space.items():
            point |= _position(key, how, trial.values[key])
        merits = [scoring.merit(sweep.metric) for scoring in trial.scorings]
        # TPE ranks pruned trials below all others, by how far they came. It would ignore a failed one, and repeat it.
        outcome = {"value": merits[-1]} if trial.state == "finished" else {"state": TrialState.PRUNED}
        known = {axis: axes[axis] for axis in point}
        study.add_trial(
            create_trial(params=point, distributions=known, intermediate_values=dict(enumerate(merits)), **outcome)
        )
    return dict(study.ask(axes).params)
