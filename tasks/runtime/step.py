"""How cspi's functions become Prefect flows and tasks."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, Task, task
from prefect.cache_policies import NO_CACHE

from cspi.tasks.runtime.failures import may_pass
from cspi.tasks.runtime.session import callers_server

RETRY_DELAYS = [1.0, 3.0, 8.0]

_P = ParamSpec("_P")
_R = TypeVar("_R")


class _GuestFlow(Flow[_P, _R]):
    """A flow that finds a Prefect server when its caller has none."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with callers_server():
            return super().__call__(*args, **kwargs)


def flow(name: str, **options: Any) -> Callable[[Callable[_P, _R]], Flow[_P, _R]]:
    """Make a flow that takes its arguments as they are, and whose result Prefect does not store."""
    options = {"validate_parameters": False, "persist_result": False} | options
    return lambda function: _GuestFlow(function, name=name, **options)


def step(name: str, *, retried: bool = False) -> Callable[[Callable[_P, _R]], Task[_P, _R]]:
    """Make a task that neither hashes nor stores the rows passing through it.

    `retried` is for steps that touch the world. Bad data and a refused login are not retried.
    """
    return task(
        name=name,
        task_run_name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS) if retried else 0,
        retry_delay_seconds=RETRY_DELAYS if retried else 0,
        retry_condition_fn=lambda task, task_run, state: may_pass(state.data),
    )
