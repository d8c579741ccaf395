"""`python -m benchmarks [NAME ...]`: measure, store the results, and show them as Markdown."""

import argparse
import importlib
import json
import os
import platform
import sys
import time
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from benchmarks import peer, report
from benchmarks.harness import Options, in_a_new_process
from somtab.cli.output import err, out
from somtab.errors import InputError, SomtabError
from somtab.inference.networks import resolve_device
from somtab.model.fast import cpu
from somtab.storage.atomic import atomic_write

PUBLISHED = Path(__file__).parent / "results.json"
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
BUSY_PERCENT = 25


class Benchmark(NamedTuple):
    """Where a benchmark's function is, and whether it needs TabICLv2."""

    module: str
    function: str = "measure"
    needs_peer: bool = False


BENCHMARKS = {
    "quick": Benchmark("steps", "measure_quick"),
    "launches": Benchmark("steps", "measure_launches"),
    "training": Benchmark("network", "measure_training", needs_peer=True),
    "predict": Benchmark("prediction", "measure_predict", needs_peer=True),
    "auto": Benchmark("prediction", "measure_auto", needs_peer=True),
    "accuracy": Benchmark("accuracy"),
    "forest": Benchmark("packaged", "measure_forest"),
    "one-row": Benchmark("packaged", "measure_one_row"),
    "many-rows": Benchmark("packaged", "measure_many_rows"),
    "second-predict": Benchmark("prediction", "measure_second_predict"),
    "command": Benchmark("command", "measure_time"),
    "command-memory": Benchmark("command", "measure_memory"),
    "encoders": Benchmark("network", "measure_encoders"),
    "profile": Benchmark("network", "measure_profile"),
    "sizing": Benchmark("sizing"),
    "prior": Benchmark("prior_speed", needs_peer=True),
    "long-context": Benchmark("prediction", "measure_long_context", needs_peer=True),
    "platform": Benchmark("platform_speed"),
    "largest-task": Benchmark("network", "measure_largest_task"),
}


def main(argv: list[str] | None = None) -> None:
    """Run the benchmarks that the command line names. Results are stored as they come."""
    arguments = _parser().parse_args(argv)
    names = arguments.names or list(BENCHMARKS)
    _check(arguments, names)
    device = str(resolve_device(arguments.device))
    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)} | {"device": device})
    if arguments.threads is not None:
        torch.set_num_threads(arguments.threads)
    results: report.Results = {}
    for name in names:
        err.print(name)
        benchmark, machine, started = (
            BENCHMARKS[name],
            _machine(device) + ", CPU time" * options.cpu_time + ", one round" * options.one_round,
            time.monotonic(),
        )
        measure = getattr(importlib.import_module(f"benchmarks.{benchmark.module}"), benchmark.function)
        results[name] = in_a_new_process(measure, options) | {"machine": machine}
        err.print(f"  took {time.monotonic() - started:.0f} s")
        _store(results, arguments.out / "results.json")
        if arguments.publish:
            publish({name: results[name]})
    text = "\n\n".join(report.sections(results).values()) + "\n"
    atomic_write(arguments.out / "report.md", text.encode())
    report.draw(results, arguments.out)
    out.print(text)
    err.print(f"Results are in {arguments.out}" + (f" and {PAGE}" if arguments.publish else ""))


def publish(results: report.Results) -> None:
    """Put results in the place of the published ones of their names, and redraw the performance page."""
    merged = json.loads(PUBLISHED.read_text()) if PUBLISHED.exists() else {}
    for name, result in results.items():
        apart = name == "auto" and result["precision"] != "bfloat16"  # Each kind of machine keeps its own figure.
        merged["auto without bfloat16" if apart else name] = result
    _store(merged, PUBLISHED)
    atomic_write(PAGE, report.fill(PAGE.read_text(), report.for_the_page(merged)).encode())
    report.draw(merged, PAGE.parent)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measure speed and memory beside TabICLv2.")
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    add("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    add("--threads", type=int, help="for both sides (default: torch's choice)")
    add("--out", type=Path, default=Path("runs/benchmarks"), help="folder for the results (default: %(default)s)")
    add("--publish", action="store_true", help="also write the results into docs/performance.md")
    add("--thorough", action="store_true", help="every size, a warm-up at each, and always three rounds")
    add("--cpu-time", action="store_true", help="count CPU time, for a machine that does other work too")
    add("--one-round", action="store_true", help="measure each side once")
    add("--largest", type=int, metavar="ROWS", help="for predict and auto: leave out longer contexts")
    add("--trial", action="store_true", help="toy sizes, which show only that the scripts work")
    add("--tables", type=Path, help="for accuracy and forest: a folder of tables")
    add("--model", help="for accuracy: a model (default: packaged:mini)")
    return parser


def _check(arguments: argparse.Namespace, names: list[str]) -> None:
    if unknown := [name for name in names if name not in BENCHMARKS]:
        raise InputError(f"there is no benchmark '{unknown[0]}'. Choose from: {', '.join(BENCHMARKS)}.")
    if arguments.trial and arguments.publish:
        raise InputError("a trial's figures mean nothing, so they cannot be published. Leave out --trial or --publish.")
    if arguments.threads is not None and arguments.threads < 1:
        raise InputError("--threads must be at least 1.")
    if arguments.largest is not None and arguments.largest < 512:
        raise InputError("--largest must be at least 512, the shortest context.")
    if any(BENCHMARKS[name].needs_peer for name in names):
        peer.require()


def _machine(device: str) -> str:
    """The hardware and the software, and whether other work was using the CPUs just now."""
    processor = f"{cpu.name() or platform.machine()}{' with bfloat16' if cpu.has_bfloat16() else ''}"
    parts = [] if device == "cpu" else [torch.cuda.get_device_name(device)]
    parts += [processor, f"{torch.get_num_threads()} of {os.cpu_count()} threads", f"torch {torch.__version__}"]
    if psutil.cpu_percent(interval=0.5) > BUSY_PERCENT:
        err.print("  warning: other work is using this machine, so times will be too long")
        parts.append("busy with other work")
    return ", ".join(parts)


def _store(results: report.Results, path: Path) -> None:
    atomic_write(path, (json.dumps(results, indent=1) + "\n").encode())


if __name__ == "__main__":
    try:
        main()
    except SomtabError as error:
        sys.exit(f"error: {error}")
