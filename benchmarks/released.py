"""Training beside the first release, which is unpacked from the repository's history and run in its own process."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks.harness import Options, Result
from benchmarks.sides import RELEASE
from somtab.config.load import load_recipe
from somtab.errors import SomtabError
from somtab.training.schedule import Schedule

ROOT = Path(__file__).parents[1]
DAY, GPUS = 86_400, 4
LAUNCH_SECONDS = 20e-6
BYTES_A_SECOND = 0.7 * 1555e9
FLOPS = {"float32": 0.6 * 19.5e12, "bfloat16": 0.3 * 312e12}
"""Assumptions: Python's time for an operation, and the shares that a run reaches of a 40 GB A100's rated speeds."""


def measure_quick(options: Options) -> Result:
    """The release's `quick` recipe on one thread. The sides take turns step by step, after two steps of warm-up."""
    with _release() as release, ExitStack() as stack:
        recipe = str(release / "configs" / "quick.yaml")
        sides = {"release": (release, recipe), "same": (ROOT, recipe), "packed": (ROOT, recipe, "training.pack=true")}
        children = {name: stack.enter_context(_start("timed_steps.py", *side)) for name, side in sides.items()}
        count = 3 if options.trial else 202 if options.thorough else 32
        steps = [{name: _answer(child) for name, child in children.items()} for _ in range(count)][2:]
    seconds = {name: {part: mean(step[name][part] for step in steps) for part in ("prior", "loop")} for name in sides}
    return seconds | {"steps": len(steps), "losses": {name: steps[0][name]["loss"] for name in sides}}


def measure_launches(options: Options) -> Result:
    """What one of four A100s is asked to do in a step of stage 1, and the days that follow from it."""
    steps, results = 8 if options.thorough else 1, {}
    sizes = ["training.batch_size=8", "model.reader_blocks=1"] * options.trial
    with _release() as release:
        for name, tree, recipe in (("release", release, "paper"), ("paper-fast", ROOT, "paper-fast")):
            with _start("census.py", tree, str(steps), recipe, *sizes) as child:
                results[name] = _answer(child)
                results[name]["days"] = _days(results[name], recipe, steps)
    return results | {"steps": steps}


def _days(census: Result, name: str, steps: int) -> dict[str, float]:
    """The days that the host and the device would each be busy. The counted steps are scaled to a mean one by FLOPs."""
    schedule = Schedule(load_recipe(name))

    def flops(step: int) -> float:
        return sum(schedule.flops(schedule.shape(step, index)) for index in schedule.deal(step, GPUS)[0])

    spread = np.linspace(1, schedule.total_steps, 100, dtype=int).tolist()
    scale = mean(map(flops, spread)) / mean(map(flops, range(1, steps + 1)))
    device = census["flops"] / FLOPS[schedule.recipe.training.precision] + census["moved_bytes"] / BYTES_A_SECOND
    seconds = {"host": census["launches"] * LAUNCH_SECONDS, "device": scale * device}
    return {part: each * schedule.total_steps / DAY for part, each in seconds.items()}


@contextmanager
def _release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="somtab-") as folder:
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "somtab", "configs"], capture_output=True)
        if archive.returncode:
            raise SomtabError(f"this benchmark needs a full git clone, which holds commit {RELEASE}.")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def _start(script: str, tree: Path, *arguments: str) -> subprocess.Popen[str]:
    variables = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / script), *arguments]
    return subprocess.Popen(command, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _answer(child: subprocess.Popen[str]) -> Result:
    assert child.stdin is not None and child.stdout is not None
    print(file=child.stdin, flush=True)
    if not (line := child.stdout.readline()):
        raise SomtabError("one side of the comparison ended early. Its error is above.")
    return json.loads(line)
