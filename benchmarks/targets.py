"""The table of targets: what each benchmark's result says, beside what it should be."""

from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.harness import Result
from benchmarks.sides import OURS, OURS_BFLOAT16, THEIRS, THEIRS_BFLOAT16, THEIRS_DEFAULT

PAPER_DEMAND = 13
"""Tasks a second that the paper's run consumes."""


class Row(NamedTuple):
    """One line of the table. `met` is None where there is no target."""

    work: str
    baseline: str
    measured: str
    target: str
    met: bool | None


def _prior(result: Result) -> Iterator[Row]:
    rates, ratio = result["tasks_a_second"], result["ratio"]
    measured = f"{ratio:.1f}x ({rates['somtab']:.1f} against {rates['tabicl']:.1f})"
    yield Row("DCH-TailMix tasks a CPU-second, paper's sizes", "tabicl's `graph_scm`", measured, "15x", ratio >= 15)


def _platform(result: Result) -> Iterator[Row]:
    for work, baseline, shares in (
        ("The prior through actors and the queue, a core", "The bare generator", result["actor_share"]),
        ("The same, in CPU time spent making tasks", "The time that passed", result["making_share"]),
    ):
        measured = ", ".join(f"{share:.0%} on {count}" for count, share in shares.items())
        yield Row(work, baseline, measured, "90%", min(shares.values()) >= 0.9)
    ratio = result["queue_tasks_a_second"] / PAPER_DEMAND
    baseline = f"The paper's {PAPER_DEMAND} tasks a second"
    yield Row("The queue alone, 32 producers", baseline, f"{ratio:.1f}x", "15x", ratio >= 15)
    share, wait = result["ray_share"], result["data_wait"]
    measured, met = f"{share:.0%}, data wait {wait:.1%}", share >= 0.9 and wait < 0.02
    yield Row("`quick` through Ray with MLflow", "The bare loop", measured, "90%, wait under 2%", met)


def _training(result: Result) -> Iterator[Row]:
    ours, theirs = result["SOMTab"]["seconds"], result["TabICLv2"]["seconds"]
    measured, met = f"{theirs / ours:.2f}x ({ours:.2f} s against {theirs:.2f} s)", theirs / ours >= 1.5
    yield Row("Forward and backward, float32, 1,024 x 50", "TabICLv2", measured, "1.5x", met)
    rate, peak = result["flops"] / ours, result["product_flops"] / result["product"]["seconds"]
    measured = f"{rate / peak:.1%} ({rate / 1e9:,.0f} of {peak / 1e9:,.0f} GFLOP/s)"
    yield Row("The same, in FLOPs executed", "A large matrix product", measured, "50%", rate / peak >= 0.5)


def _predict(result: Result) -> Iterator[Row]:
    def speed_up(ours: str, theirs: str) -> tuple[float, float, str]:
        ratios = [point["sides"][theirs]["seconds"] / point["sides"][ours]["seconds"] for point in result["points"]]
        mean = geometric_mean(ratios)
        return mean, min(ratios), f"{mean:.2f}x (from {min(ratios):.2f} to {max(ratios):.2f})"

    mean, least, measured = speed_up(OURS, THEIRS)
    met = mean >= 1.5 and least > 1
    yield Row("Fit and predict, float32, contexts of 512 to 8,192", THEIRS, measured, "1.5x, always ahead", met)
    sides = result["points"][0]["sides"]
    if OURS_BFLOAT16 in sides:
        mean, _, measured = speed_up(OURS_BFLOAT16, THEIRS_DEFAULT if THEIRS_DEFAULT in sides else THEIRS)
        yield Row('The same with `precision="auto"`', "TabICLv2 at its default precision", measured, "3x", mean >= 3)
    if THEIRS_BFLOAT16 in sides:
        yield Row("The same, both in bfloat16", THEIRS_BFLOAT16, speed_up(OURS_BFLOAT16, THEIRS_BFLOAT16)[2], "", None)


def _second_predict(result: Result) -> Iterator[Row]:
    first, second = result["first"]["seconds"], result["second"]["seconds"]
    work = 'A second `predict` of 100 rows on 8,192, `precision="auto"`'
    measured = f"{first / second:.0f}x ({second:.2f} s against {first:.1f} s)"
    yield Row(work, "The first fit and predict", measured, "20x", first / second >= 20)


def _long_context(result: Result) -> Iterator[Row]:
    ours, theirs = (result["points"][-1]["sides"][side]["peak_bytes"] / 1e9 for side in (OURS, THEIRS))
    measured = f"{ours / theirs:.0%} ({ours:.2f} GB against {theirs:.2f} GB)"
    yield Row("Peak memory at 28,672 context rows, float32", THEIRS, measured, "50%", ours <= theirs / 2)


def _largest_task(result: Result) -> Iterator[Row]:
    peak = result["peak_bytes"] / 1e9
    work = "Peak memory of forward and backward, 8,192 x 100, recomputing"
    yield Row(work, "", f"{peak:.1f} GB", "20 GB", peak < 20)


def _accuracy(result: Result) -> Iterator[Row]:
    exact, fast = result["float32"]["accuracy"], result["bfloat16"]["accuracy"]
    measured = f"{fast - exact:+.4f}; {result['changed']:.2%} of predictions change"
    work = f"Mean accuracy in bfloat16, {result['tables']} real tables"
    yield Row(work, "float32", measured, "Within 0.002", abs(fast - exact) <= 0.002)


ROWS: dict[str, Callable[[Result], Iterator[Row]]] = {
    "prior": _prior,
    "platform": _platform,
    "training": _training,
    "predict": _predict,
    "second-predict": _second_predict,
    "long-context": _long_context,
    "largest-task": _largest_task,
    "accuracy": _accuracy,
}
