"""`make gpu-check`: try on a real GPU what the tests can only try on a CPU, and write a report to send us.

Each check has a process of its own, because Triton fixes its precision once, and a CUDA error spoils what follows.
"""

import argparse
import multiprocessing
import os
import platform
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from importlib import metadata
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from torch import distributed

from benchmarks.census import blank_batches
from somtab import SOMTabClassifier
from somtab.config.load import load_recipe
from somtab.config.recipe import Recipe
from somtab.errors import SomtabError
from somtab.storage.atomic import atomic_write
from somtab.training.batches import local_steps
from somtab.training.device import configure, prepare_kernels, time_backends
from somtab.training.learner import Learner
from somtab.training.schedule import Schedule

RECIPES = ("paper", "paper-fast")
PACKAGES = ("somtab", "torch", "triton", "mamba-ssm", "causal-conv1d")
PATIENCE = 600
"""Seconds that one check may take."""
GRADIENT_TOLERANCE = {"float32": 5e-3, "bfloat16": 0.15}
_SMALL_TASKS = ("training.batch_size=4", "stage1.rows=[64, 256]", "stage1.features=[2, 12]")
_TOY = ("model.width=16", "model.heads=2", "model.variable_blocks=1", "model.sample_blocks=1", "model.reader_blocks=1")


class Skipped(Exception):
    """This machine lacks what the check needs."""


def kernels(name: str, device: str) -> str:
    """Compile the kernels, compare them with plain torch, and time both."""
    recipe, began = _recipe(name, device), time.perf_counter()
    found = [prepare_kernels(recipe, device), f"ready in {time.perf_counter() - began:.0f} s"]
    found += [f"{backend} layer {1e3 * seconds:.2f} ms" for backend, seconds in time_backends(recipe, device).items()]
    return "; ".join(found)


def parity(name: str, device: str) -> str:
    """One step's gradient against the CPU's, which runs in float32 with a pass for each task."""
    recipe = _recipe(name, device, *_SMALL_TASKS)
    plain = _recipe(name, device, *_SMALL_TASKS, "training.precision=float32", "training.pack=false")
    learners, batches = (Learner(recipe, device), Learner(plain)), next(local_steps(recipe))
    for learner in learners:
        learner.accumulate(batches)
    found, expected = (learner.gradient for learner in learners)
    return _within("gradient", found, expected, GRADIENT_TOLERANCE[recipe.training.precision])


def resume(name: str, device: str) -> str:
    """A step from a saved state against the same step of the unbroken run."""
    recipe = _recipe(name, device, *_SMALL_TASKS)
    unbroken, resumed, steps = Learner(recipe, device), Learner(recipe, device), local_steps(recipe)
    _step(unbroken, next(steps))
    resumed.load_state(1, unbroken.state_tensors())
    before, batches = _weights(unbroken), next(steps)
    for learner in (unbroken, resumed):
        _step(learner, batches)
    return _within("update", _weights(resumed) - before, _weights(unbroken) - before, 0.05)


def ranks(name: str, device: str) -> str:
    """Several ranks, over NCCL on GPUs, against one."""
    count = min(torch.cuda.device_count(), 4) if device == "cuda" else 2
    if count < 2:
        raise Skipped("it takes two GPUs")
    recipe = _recipe(name, device, *_SMALL_TASKS)
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (count, recipe, device, folder), count)
        found = torch.load(f"{folder}/gradient.pt")
    (alone := Learner(recipe, device)).accumulate(next(local_steps(recipe)))
    return f"{count} ranks; " + _within("gradient", found, alone.gradient, GRADIENT_TOLERANCE["float32"])


def speed(name: str, device: str) -> str:
    """One rank's share of four-GPU steps after a warm-up, scaled by FLOPs to the whole run, and the largest task."""
    recipe = _recipe(name, device, *_SMALL_TASKS * (device == "cpu"))
    learner, schedule = Learner(recipe, device), Schedule(recipe)

    def flops(step: int) -> float:
        return sum(schedule.flops(schedule.shape(step, index)) for index in schedule.deal(step, 4)[0])

    seconds = [_step(learner, blank_batches(recipe, step, 0, 4)) for step in range(1, 9)][3:]
    rate = sum(map(flops, range(4, 9))) / sum(seconds)
    days = mean(map(flops, range(1, schedule.total_steps, 4001))) / rate * schedule.total_steps / 86_400
    found = f"{mean(seconds):.2f} s a step, {rate / 1e12:.1f} TFLOP/s, {days:.1f} days on four such devices"
    if device == "cpu":
        return found
    largest = ("stage1.rows=[8192, 8192]", "stage1.features=[100, 100]", "stage1.context_fraction=[0.9, 0.9]")
    _step(learner, blank_batches(_recipe(name, device, *largest), 1)[:1])
    return f"{found}; peak {torch.cuda.max_memory_reserved() / 1e9:.1f} GB with the largest task"


def predict(name: str, device: str) -> str:
    """A packaged classifier against the CPU's, in a program that has turned TF32 on."""
    torch.backends.cuda.matmul.allow_tf32 = True
    X = np.random.default_rng(0).standard_normal((500, 8))
    y = (X[:400, 0] * X[:400, 1] > 0).astype(int)
    classifiers = (SOMTabClassifier(name, precision="float32", device=each).fit(X[:400], y) for each in (device, "cpu"))
    return _within("probabilities", *(torch.tensor(each.predict_proba(X[400:])) for each in classifiers), 5e-3)


Check = Callable[[str, str], str]
CHECKS: list[tuple[Check, str]] = [(check, name) for check in (kernels, parity) for name in RECIPES]
CHECKS += [(resume, "paper"), (ranks, "paper"), *((speed, name) for name in RECIPES), (predict, "packaged:small")]


def main(argv: list[str] | None = None) -> int:
    """Run every check, writing the report after each. Return 1 if any failed."""
    parser = argparse.ArgumentParser("make gpu-check", description=__doc__.partition("\n")[0])
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu tries the script at toy sizes")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu-check.md"), help="default: %(default)s")
    arguments = parser.parse_args(argv)
    if arguments.device == "cuda" and not torch.cuda.is_available():
        sys.exit(f"error: torch {torch.__version__} sees no GPU. Run this on a GPU machine with a CUDA build of torch.")
    lines, failed = ["# somtab GPU check", "", *_machine(), ""], False
    for check, name in CHECKS:
        began, (verdict, detail) = time.monotonic(), _apart(check, name, arguments.device)
        failed |= verdict == "FAILED"
        lines.append(f"- **{verdict}** `{check.__name__}` of `{name}` ({time.monotonic() - began:.0f} s): {detail}")
        print(lines[-1], flush=True)
        atomic_write(arguments.out, "\n".join([*lines, ""]).encode())
    print(f"The report is in {arguments.out}. It holds none of your data. Please send it to us, whatever it says.")
    return int(failed)


def _apart(check: Check, name: str, device: str) -> tuple[str, str]:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    (process := context.Process(target=_answer, args=(sender, check, name, device))).start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(PATIENCE) else ("FAILED", f"no answer in {PATIENCE} s")
    except EOFError:
        return "FAILED", "its process died"
    finally:
        process.kill()
        process.join()


def _answer(sender: Connection, check: Check, name: str, device: str) -> None:
    try:
        sender.send(("passed", check(name, device)))
    except Skipped as reason:
        sender.send(("skipped", str(reason)))
    except SomtabError as error:
        sender.send(("FAILED", str(error)))
    except Exception:  # Whatever went wrong is what the report is for.
        sender.send(("FAILED", f"\n\n```\n{traceback.format_exc()}```\n"))


def _machine() -> list[str]:
    installed = {each.name.lower().replace("_", "-"): each.version for each in metadata.distributions()}
    versions = ", ".join(f"{name} {installed.get(name, 'missing')}" for name in PACKAGES)
    cards = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
    gpus = ", ".join(f"{card.name} ({card.total_memory / 2**30:.0f} GiB)" for card in cards) or "none"
    return [f"Python {platform.python_version()}, CUDA {torch.version.cuda}, {versions}.", "", f"GPUs: {gpus}."]


def _recipe(name: str, device: str, *overrides: str) -> Recipe:
    recipe = load_recipe(name, [*overrides, *_TOY * (device == "cpu")])
    configure(recipe, device)
    return recipe


def _step(learner: Learner, batches: list) -> float:
    began = time.perf_counter()
    learner.accumulate(batches)
    learner.update(learner.reduce().grad_norm, 1e-4)
    learner.gradient[0].item()  # Reading a value waits for the device.
    return time.perf_counter() - began


def _weights(learner: Learner) -> torch.Tensor:
    return torch.cat([parameter.detach().flatten() for parameter in learner.model.parameters()])


def _within(what: str, found: torch.Tensor, expected: torch.Tensor, tolerance: float) -> str:
    error = float((found.cpu() - expected.cpu()).norm() / expected.norm().cpu())
    finding = f"relative difference in the {what} {error:.1e}, where {tolerance:g} is allowed"
    if not error <= tolerance:  # Written so that NaN fails too.
        raise SomtabError(finding)
    return finding


def _rank(rank: int, count: int, recipe: Recipe, device: str, folder: str) -> None:
    os.environ["NCCL_SOCKET_IFNAME"] = os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # All ranks are on this machine.
    if device == "cuda":
        torch.cuda.set_device(device := f"cuda:{rank}")
    backend = "gloo" if device == "cpu" else "nccl"
    distributed.init_process_group(backend, f"file://{folder}/meet", rank=rank, world_size=count)
    learner = Learner(recipe, device)
    learner.accumulate(next(local_steps(recipe, 1, rank, count)))
    learner.reduce()
    if rank == 0:
        torch.save(learner.gradient.cpu(), f"{folder}/gradient.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    sys.exit(main())
