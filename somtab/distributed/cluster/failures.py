"""Reduce Ray's nested, many-line exceptions to the line that says what happened."""

from collections.abc import Mapping

from ray.exceptions import ActorDiedError, OutOfMemoryError, RayActorError, RayTaskError, WorkerCrashedError

from somtab.errors import SomtabError

_MAX_LENGTH = 300


def summarise(error: BaseException) -> str:
    """One line on the innermost cause of `error`."""
    while inner := _inner(error):
        error = inner
    if isinstance(error, SomtabError):
        return str(error)
    text = str(error).strip()
    if isinstance(error, OutOfMemoryError) or "running low on memory" in text:
        return "Ray ended its process because the node ran out of memory."
    if isinstance(error, ActorDiedError) and error.actor_init_failed:
        return text.splitlines()[-1][:_MAX_LENGTH]
    if isinstance(error, RayActorError | WorkerCrashedError):
        return "its process or its node died."
    return f"{type(error).__name__}: {(text.splitlines() or ['no message'])[0][:_MAX_LENGTH]}"


def first_cause(by_rank: Mapping[int, BaseException]) -> BaseException:
    """When one rank dies the others fail too, of a broken connection. The death is the cause."""
    return max(by_rank.values(), key=lambda failure: hasattr(failure, "health_check_failure"))


def _inner(error: BaseException) -> BaseException | None:
    if isinstance(error, RayTaskError):
        return error.cause
    # Ray Train's wrappers, by attribute: importing ray.train takes seconds.
    for name in ("health_check_failure", "controller_failure"):
        if isinstance(inner := getattr(error, name, None), BaseException):
            return inner
    return None
