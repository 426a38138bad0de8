"""The policy review: from a data file to a logged decision."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from typing import Any

from cspi import pipeline
from cspi.tasks.config.checked import Config
from cspi.tasks.record.run import open_run
from cspi.tasks.review import steps
from cspi.tasks.review.backends import open_backend
from cspi.tasks.review.finishing import Review
from cspi.tasks.review.looks import settle_look
from cspi.tasks.runtime.step import flow, step


@flow(name="cspi-review")
def review(
    settings: Mapping[str, Any],
    *,
    scheduled: bool = False,
    scheduler: str | None = None,
    whole: bool = False,
) -> Review:
    """Review a policy, and record the review in MLflow.

    Args:
        settings: The keys of the config file. Prefect stores a flow's parameters in clear, so
            write a password in `data` as ${NAME}.
        scheduled: Test against the rule in production, at one share of the error budget, and
            refuse when none is left.
        scheduler: The address of a Dask scheduler, whose workers then do the heavy work.
        whole: Give Parquet data whole to one worker, in place of sharing it between all.
    """
    config = steps.settle(Config(settings), scheduled)
    with ExitStack() as stack:
        backend = stack.enter_context(open_backend(config, scheduler, whole))
        # A new policy's run is opened late, so that a mistyped review leaves no experiment behind.
        run = cache(lambda: stack.enter_context(open_run(config)))
        if scheduled or steps.has_reviews(config.policy):
            run()
        checked, valid = steps.validate(backend, steps.load(backend, config), run)
        checked = settle_look(checked)
        # An earlier look at these rows had no lean fits, so the question is posed again without.
        if checked.config.options.lean is False and config.options.lean is not False:
            backend = stack.enter_context(open_backend(checked.config, scheduler, whole))
            checked, valid = steps.validate(backend, steps.load(backend, config), run)
        sides = steps.split(backend, valid)
        record = steps.spend_budget(run(), checked, scheduled)
        fitted = steps.fit_nuisances(backend, valid, sides)
        decision = pipeline.decide(fitted.estimates, checked.warnings, checked.doubts, step)
        return steps.record(run(), record, fitted, decision)
