"""The kinds of fault. Each is a function that strikes, and returns once anything that it must put back is back."""

import threading
import time
from dataclasses import dataclass, field
from random import Random

import psutil

from somtab.run.status import Status
from tests.soak.site import WAIT_SECONDS, SoakSite, family, signal_all

AWAY_SECONDS = 20


@dataclass
class Blow:
    """One fault in progress, aimed by the run's last status."""

    site: SoakSite
    status: Status
    random: Random
    victims: list[psutil.Process] = field(default_factory=list)
    """The run has not recovered while it counts on one of these. The frozen among them thaw afterwards."""

    def aim(self, target):
        """The processes of a part of the run, or of the node that has one."""
        if target == "head":
            return self.site.ray_processes()
        status = self.status
        pids = {
            "driver": [status.driver_pid],
            "queue": [status.queue_pid],
            "prior": [actor["pid"] for actor in status.prior_actors],
            "train": [worker["pid"] for worker in status.train_workers],
            "saving": [worker["pid"] for worker in status.train_workers if worker["rank"] == 0],
        }
        process = self.site.own(self.random.choice(sorted(pids[target.split()[0]])))
        if target.endswith("node"):
            return family(next(parent for parent in process.parents() if parent.name() == "raylet"))
        return [process]

    def hit(self, processes, action):
        self.victims += processes
        signal_all(processes, action)

    def bring_back(self, *services):
        time.sleep(AWAY_SECONDS)
        for service in services:
            self.site.start_service(service)

    def in_checkpoint(self, strike):
        struck = threading.Event()
        self.site.relay.in_checkpoint = lambda: (strike(), struck.set())
        assert struck.wait(WAIT_SECONDS), "no checkpoint came"


def killed(target):
    return lambda blow: blow.hit(blow.aim(target), psutil.Process.kill)


def frozen(target):
    return lambda blow: blow.hit(blow.aim(target), psutil.Process.suspend)


def away(*services, together_with=None):
    def strike(blow):
        if together_with:
            together_with(blow)
        for service in services:
            blow.site.kill_service(service)
        blow.bring_back(*services)

    return strike


def killed_in_checkpoint(target):
    def strike(blow):
        processes = blow.aim(target)
        blow.in_checkpoint(lambda: blow.hit(processes, psutil.Process.kill))

    return strike


def storage_away_in_checkpoint(blow):
    blow.in_checkpoint(lambda: blow.site.kill_service("S3"))
    blow.bring_back("S3")


def driver_paused(blow):
    driver = blow.aim("driver")
    signal_all(driver, psutil.Process.suspend)
    time.sleep(AWAY_SECONDS)
    signal_all(driver, psutil.Process.resume)


def two_killed(blow):
    targets = blow.random.sample(["prior actor", "prior node", "queue", "train worker", "train node"], 2)
    blow.hit([process for target in targets for process in blow.aim(target)], psutil.Process.kill)


PARTS = ("prior actor", "queue", "train worker", "prior node", "train node")
FAULTS = {
    **{f"{part} killed": killed(part) for part in (*PARTS, "driver", "head")},
    **{f"{part} frozen": frozen(part) for part in PARTS},
    **{f"{service} away": away(service) for service in ("S3", "MLflow", "Postgres")},
    "driver paused": driver_paused,
    "driver gets SIGTERM": lambda blow: blow.hit(blow.aim("driver"), psutil.Process.terminate),
    "saving worker killed in a checkpoint": killed_in_checkpoint("saving worker"),
    "S3 away in a checkpoint": storage_away_in_checkpoint,
    "two parts killed": two_killed,
    "S3 away and train worker killed": away("S3", together_with=killed("train worker")),
    "Postgres away and driver killed": away("Postgres", together_with=killed("driver")),
}


def draw_kinds(random, count, kinds=FAULTS):
    """Shuffled rounds of every kind, so that no kind is left out by chance."""
    order = []
    while len(order) < count:
        order += random.sample(list(kinds), len(kinds))
    return order[:count]
