"""The table of figures: what each benchmark's result says, and what keeps it from being better."""

from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.harness import OURS, OURS_BFLOAT16, THEIRS, THEIRS_BFLOAT16, THEIRS_DEFAULT, Result

PAPER_DEMAND = 13
"""Tasks a second that the paper's run consumes."""
_READER = "The two models have readers of one size, so the lead shrinks as the context grows."


class Row(NamedTuple):
    """One line of the table."""

    work: str
    beside: str
    measured: str
    bound: str


def _prior(result: Result) -> Iterator[Row]:
    rates, ratio = result["tasks_a_second"], result["ratio"]
    measured = f"{ratio:.1f}x ({rates['somtab']:.1f} against {rates['tabicl']:.1f})"
    bound = "The powers in l_p distances."
    yield Row("DCH-TailMix tasks a CPU-second, paper's sizes", "tabicl's `graph_scm`", measured, bound)


def _platform(result: Result) -> Iterator[Row]:
    bound = "The queue, the consumer and Ray's own processes share the two cores with the actors."
    for work, baseline, shares in (
        ("The prior through actors and the queue, a core", "The bare generator", result["actor_share"]),
        ("CPU time that prior actors spend making tasks", "The time that passed", result["making_share"]),
    ):
        yield Row(work, baseline, ", ".join(f"{share:.0%} on {count}" for count, share in shares.items()), bound)
    ratio = result["queue_tasks_a_second"] / PAPER_DEMAND
    baseline = f"The paper's {PAPER_DEMAND} tasks a second"
    yield Row("The queue alone, 32 producers", baseline, f"{ratio:.1f}x", "Ray's cost for each call and object.")
    measured = f"{result['ray_share']:.0%}, data wait {result['data_wait']:.1%}"
    bound = "The prior and Ray share the machine with the loop, while the bare loop has its tasks in memory."
    yield Row("`quick-v2` through Ray with MLflow", "The bare loop", measured, bound)


def _quick(result: Result) -> Iterator[Row]:
    fast, plain = (result[side]["seconds"] / result["steps"] for side in ("fast", "plain"))
    measured = f"{plain / fast:.2f}x ({1e3 * fast:.0f} ms against {1e3 * plain:.0f} ms)"
    bound = "Arithmetic in the C kernels, and then Python's time for each layer."
    yield Row("A step of `quick-v2`", "The same step in plain torch", measured, bound)


def _launches(result: Result) -> Iterator[Row]:
    before, after = (result[side]["launches"] for side in ("paper", "paper-fast"))
    measured = f"{after / before:.0%} ({after:,.0f} against {before:,.0f})"
    work, bound = "Operations that a GPU launches in a step of `paper-fast`", "Attention runs once for each task."
    yield Row(work, "`paper`", measured, bound)


def _training(result: Result) -> Iterator[Row]:
    ours, theirs = result["SOMTab"]["seconds"], result["TabICLv2"]["seconds"]
    measured = f"{theirs / ours:.2f}x ({ours:.2f} s against {theirs:.2f} s)"
    yield Row("Forward and backward, float32, 1,024 x 50", "TabICLv2", measured, "The rate of its matrix products.")
    rate, peak = result["flops"] / ours, result["product_flops"] / result["product"]["seconds"]
    measured = f"{rate / peak:.1%} ({rate / 1e9:,.0f} of {peak / 1e9:,.0f} GFLOP/s)"
    bound = "Heads of 16, and activations that leave the cache. On some CPUs, torch's own product is not the fastest."
    yield Row("FLOPs a second in that forward and backward pass", "A large product in torch", measured, bound)


def _speed_up(result: Result, ours: str, theirs: str) -> str:
    ratios = [point["sides"][theirs]["seconds"] / point["sides"][ours]["seconds"] for point in result["points"]]
    return f"{geometric_mean(ratios):.2f}x (from {min(ratios):.2f} to {max(ratios):.2f})"


def _contexts(result: Result) -> str:
    return f"contexts of {result['points'][0]['context']:,} to {result['points'][-1]['context']:,}"


def _predict(result: Result) -> Iterator[Row]:
    yield Row(f"Fit and predict, float32, {_contexts(result)}", THEIRS, _speed_up(result, OURS, THEIRS), _READER)
    sides, bound = result["points"][0]["sides"], "The dense layers, and the norms and sums between them."
    for theirs in (THEIRS_DEFAULT, THEIRS_BFLOAT16):
        if theirs in sides:
            yield Row(
                f"Fit and predict, bfloat16, {_contexts(result)}",
                theirs,
                _speed_up(result, OURS_BFLOAT16, theirs),
                bound,
            )


def _auto(result: Result) -> Iterator[Row]:
    work = f'Fit and predict, `precision="auto"` ({result["precision"]}), {_contexts(result)}'
    bound = "The dense layers, and the norms and sums between them."
    yield Row(work, THEIRS_DEFAULT, _speed_up(result, "auto", THEIRS_DEFAULT), bound)


def _second_predict(result: Result) -> Iterator[Row]:
    first, second = result["first"]["seconds"], result["second"]["seconds"]
    measured = f"{first / second:.0f}x ({second:.2f} s against {first:.1f} s)"
    bound = "Queries are padded to blocks of one size, so that no row's result depends on its neighbours."
    yield Row("A second `predict` of 100 rows on 8,192", "The first fit and predict", measured, bound)


def _command(result: Result) -> Iterator[Row]:
    command, estimator = result["command"]["seconds"], result["estimator"]["seconds"]
    measured = f"{command / estimator:.2f} times its time ({command:.2f} s against {estimator:.2f} s)"
    work = "`somtab predict --quantiles` on 8,192 queries and 1,600 context rows, without starting Python"
    yield Row(work, "`fit` and one `predict_quantiles`", measured, "The command also reads and writes CSV.")


def _command_memory(result: Result) -> Iterator[Row]:
    few, many = (point["peak_bytes"] / 1e6 for point in result["points"])
    measured = f"{many / few:.2f} times ({many:,.0f} MB against {few:,.0f} MB)"
    bound = "The queries pass in blocks. Only the scores keep a few numbers for each row."
    yield Row("Peak memory of `somtab predict` on a million queries", "The same on 100,000", measured, bound)


def _forest(result: Result) -> Iterator[Row]:
    for point in result["points"]:
        tables = f"{point['tables']} real tables" if result["real"] else "a made-up table"
        ours, theirs = point["somtab"]["seconds"], point["forest"]["seconds"]
        measured = f"{ours / theirs:.1f} times its CPU time ({ours:.2f} s against {theirs:.2f} s)"
        work = f"The packaged model, fit and predict, {point['context']:,} context rows, {tables}"
        yield Row(work, "A default random forest", measured, "The kernel head's matrices and solves.")


def _one_row(result: Result) -> Iterator[Row]:
    for point in result["points"]:
        ours, theirs = (1e3 * point[side]["seconds"] / point["calls"] for side in ("somtab", "forest"))
        measured = f"{ours / theirs:.1f} times its time ({ours:.1f} ms against {theirs:.1f} ms)"
        work = f"One row from the fitted packaged model, {point['context']:,} context rows"
        yield Row(work, "A default random forest", measured, "Python's time for each small operation.")


def _many_rows(result: Result) -> Iterator[Row]:
    short, long = result["points"]
    measured = f"{long['seconds'] / short['seconds']:.1f} times the CPU time ({long['seconds']:.1f} s), "
    measured += f"{long['peak_bytes'] / 1e9:.2f} GB, {long['used']:,} rows used"
    work, beside = f"The packaged model on {long['context']:,} context rows", f"Itself on {short['context']:,}"
    yield Row(work, beside, measured, "One solve for each block of rows, and the lists of their leaves.")


def _long_context(result: Result) -> Iterator[Row]:
    ours, theirs = (result["points"][-1]["sides"][side]["peak_bytes"] / 1e9 for side in (OURS, THEIRS))
    measured = f"{ours / theirs:.0%} ({ours:.2f} GB against {theirs:.2f} GB)"
    bound = "The reader's keys and values, which `fit` keeps: 48 KiB a context row, or half that in bfloat16."
    yield Row("Peak memory at 28,672 context rows, float32", THEIRS, measured, bound)


def _largest_task(result: Result) -> Iterator[Row]:
    work = "Peak memory of forward and backward, 8,192 x 100, recomputing"
    yield Row(work, "", f"{result['peak_bytes'] / 1e9:.1f} GB", "The cell tokens and their gradient.")


def _accuracy(result: Result) -> Iterator[Row]:
    for precision, changed in result["changed"].items():
        difference = result[precision]["accuracy"] - result["float32"]["accuracy"]
        measured = f"{difference:+.4f}; {changed:.2%} of predictions change"
        work = f"Mean accuracy in {precision}, {result['tables']} real tables"
        yield Row(work, "float32", measured, "Rounding flips near ties.")


ROWS: dict[str, Callable[[Result], Iterator[Row]]] = {
    "quick": _quick,
    "launches": _launches,
    "training": _training,
    "largest-task": _largest_task,
    "predict": _predict,
    "auto": _auto,
    "auto without bfloat16": _auto,
    "accuracy": _accuracy,
    "second-predict": _second_predict,
    "command": _command,
    "command-memory": _command_memory,
    "long-context": _long_context,
    "forest": _forest,
    "one-row": _one_row,
    "many-rows": _many_rows,
    "prior": _prior,
    "platform": _platform,
}
