"""What passes between the driver and its train workers, besides the public events."""

from dataclasses import dataclass, field

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.resources import Plan
from somtab.errors import SomtabError
from somtab.storage.folder import Folder


@dataclass(frozen=True)
class Job:
    """All that a train worker needs to know."""

    recipe: Recipe
    folder: Folder
    plan: Plan
    task_queue: object


@dataclass(frozen=True)
class Orders:
    """The driver's latest word to the workers."""

    stop: bool = False
    gauges: dict[str, float] = field(default_factory=dict)
    """The queue's figures, to be logged with each step."""


@dataclass(frozen=True)
class Controller:
    """Ray Train's controller has started, as the actor with this id."""

    actor_id: str


@dataclass(frozen=True)
class Joined:
    """A train worker has been placed."""

    rank: int
    node: str
    pid: int


@dataclass(frozen=True)
class Notice:
    """A line of a worker's log."""

    level: int
    text: str


@dataclass(frozen=True)
class SnapshotSaved:
    """The model after `step` is in the run's `snapshots/`."""

    step: int


@dataclass(frozen=True)
class Ended:
    """The loop has returned, and `step` is saved."""

    step: int


@dataclass(frozen=True)
class Failed:
    """A worker met an error that a restart would meet again."""

    error: SomtabError
