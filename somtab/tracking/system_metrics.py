"""The load on the trainer's machine, under the names that MLflow shows on a run's "System metrics" tab.

MLflow's own monitor would watch the driver's machine, which has no GPU, and would lose its samples in an outage.
These travel with a step's other metrics.
"""

import importlib.util
import math
import sys
import tempfile
import time

import psutil

_MEGABYTE = 1e6


class SystemMetrics:
    """Samples this machine, and the GPUs that this process can see."""

    def __init__(self, seconds_between: float = 10.0) -> None:
        self._seconds_between, self._last = seconds_between, -math.inf
        psutil.cpu_percent()  # each call gives the load since the one before

    def sample(self) -> dict[str, float]:
        """The values, or nothing if the last sample is recent."""
        if time.monotonic() - self._last < self._seconds_between:
            return {}
        self._last = time.monotonic()
        memory, disk = psutil.virtual_memory(), psutil.disk_usage(tempfile.gettempdir())
        values = {
            "cpu_utilization_percentage": psutil.cpu_percent(),
            "system_memory_usage_megabytes": memory.used / _MEGABYTE,
            "system_memory_usage_percentage": memory.percent,
            "disk_usage_percentage": disk.percent,
            "disk_available_megabytes": disk.free / _MEGABYTE,
            **_gpus(),
        }
        return {f"system/{name}": float(value) for name, value in values.items()}


def _gpus() -> dict[str, float]:
    """NVIDIA's management library reads every GPU without taking any of its memory, as a CUDA context would."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.cuda.is_initialized() or importlib.util.find_spec("pynvml") is None:
        return {}
    import pynvml

    values = {}
    for index in range(torch.cuda.device_count()):
        try:
            values[f"gpu_{index}_utilization_percentage"] = torch.cuda.utilization(index)
            values[f"gpu_{index}_memory_usage_megabytes"] = torch.cuda.device_memory_used(index) / _MEGABYTE
            values[f"gpu_{index}_power_usage_watts"] = torch.cuda.power_draw(index) / 1000
        except (pynvml.NVMLError, RuntimeError):
            continue  # a partitioned or virtual GPU does not give these, and training does not need them
    return values
