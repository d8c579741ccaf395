"""A process for each method, so that a crash or a hang costs one row and memory is measured apart.

Requests and answers are pickled over the child's standard streams. They never touch storage.
"""

import contextlib
import gc
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from typing import Any

from somtab.errors import SomtabError
from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.measure import Measurement, measure, warm_up
from somtab.evaluation.methods import Method, Runtime

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_START_SECONDS = 900
_MESSAGE_LENGTH = 300


@dataclass(frozen=True)
class FitJob:
    """One method on one split of one data set."""

    key: str
    method: Method
    dataset: Dataset
    runtime: Runtime
    time_limit: float | None = None


@dataclass(frozen=True)
class Failure:
    """Why a job has no measurement."""

    reason: str


Outcome = Measurement | Failure


class Workers:
    """Runs jobs one at a time, each in its method's process, which is replaced if it dies."""

    def __init__(self) -> None:
        self._processes: dict[str, _Process] = {}

    def run(self, job: FitJob) -> Outcome:
        """Wait for a job's outcome."""
        slot = repr((job.method.name, job.method.task, job.method.version, job.method.identity, job.runtime))
        try:
            if slot not in self._processes:
                self._processes[slot] = _Process(job.runtime.threads)
                failure = self._processes[slot].ask((job.method, None, job.runtime), _START_SECONDS)
                if failure is not None:
                    raise SomtabError(f"could not start: {failure.reason}")
            return self._processes[slot].ask((job.method, job.dataset, job.runtime), job.time_limit)
        except SomtabError as error:
            self._processes.pop(slot).close()
            return Failure(str(error))

    def close(self) -> None:
        """End every process."""
        while self._processes:
            self._processes.popitem()[1].close()


class _Process:
    def __init__(self, threads: int) -> None:
        environment = {
            **os.environ,
            **dict.fromkeys(_THREAD_VARIABLES, str(threads)),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "HF_HUB_OFFLINE": "1",
        }
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({os.getpid()})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=environment,
        )

    def ask(self, request: tuple[Method, Dataset | None, Runtime], time_limit: float | None) -> Any:
        """Return the child's answer, or raise if it dies or runs out of time first."""
        assert self._child.stdin is not None and self._child.stdout is not None
        started, printed = time.monotonic(), self._output.seek(0, os.SEEK_END)
        timer = threading.Timer(min(time_limit or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), self._child.kill)
        timer.start()
        try:
            pickle.dump(request, self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            if time_limit is not None and time.monotonic() - started >= time_limit:
                raise SomtabError(f"stopped at the time limit of {time_limit:g} s") from error
            raise SomtabError(self._cause_of_death(printed)) from error
        finally:
            timer.cancel()

    def close(self) -> None:
        self._child.kill()
        with contextlib.suppress(BrokenPipeError), self._child, self._output:
            pass

    def _cause_of_death(self, printed: int) -> str:
        status = self._child.wait()
        cause = f"its process exited with status {status}"
        if status < 0:
            hint = ", as happens when memory runs out" if -status == signal.SIGKILL else ""
            cause = f"its process was ended by signal {-status} ({signal.strsignal(-status)}){hint}"
        self._output.seek(printed)
        lines = self._output.read().decode(errors="replace").strip().splitlines()
        return f"{cause}: {lines[-1][:_MESSAGE_LENGTH]}" if lines else cause


def describe(error: Exception) -> Failure:
    """Put an exception on one line."""
    text = " ".join(str(error).split())
    if not isinstance(error, SomtabError):
        text = f"{type(error).__name__}: {text[:_MESSAGE_LENGTH]}"
    return Failure(text)


def serve(parent: int) -> None:
    """Answer requests until the parent goes. A request without a data set is the warm-up."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a library prints must not mix with the answers.
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    while True:
        try:
            method, dataset, runtime = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer: Outcome | None = None
        try:
            if dataset is None:
                warm_up(method, runtime)
                gc.freeze()  # Makes the collection before each measurement quick.
            else:
                answer = measure(method, dataset, runtime)
        except Exception as error:
            answer = describe(error)
        pickle.dump(answer, answers)
        answers.flush()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
