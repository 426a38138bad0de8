"""The plan: from a pilot's data file to the outlook of a new experiment. Nothing is recorded."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cspi.errors import InputError
from cspi.planning.outlook import CANNOT_FORECAST, Plan, plan_from
from cspi.planning.sizes import read_sizes
from cspi.tasks.config.checked import Config
from cspi.tasks.review import steps
from cspi.tasks.review.backends import open_backend
from cspi.tasks.runtime.progress import log
from cspi.tasks.runtime.step import flow, step


@flow(name="cspi-plan")
def plan(
    settings: Mapping[str, Any],
    sizes: Sequence[int] | None = None,
    *,
    scheduler: str | None = None,
    whole: bool = False,
) -> Plan:
    """Plan from a pilot. `sizes` are numbers of rows, and the other arguments are a review's."""
    config, wanted = Config(settings), None if sizes is None else read_sizes(sizes)
    config = steps.settle(config)
    if config.columns.challengers or config.columns.treated_arms > 1 or config.asked.learn_score:
        raise InputError(CANNOT_FORECAST)
    with open_backend(config, scheduler, whole) as backend:
        checked, valid = steps.validate(backend, steps.load(backend, config))
        for note in checked.summary.notes:
            log.info("Note: %s", note)
        estimates = steps.fit_nuisances(backend, valid, steps.split(backend, valid)).estimates
    log.info("Rehearsing reviews at other sizes")
    warnings = [*checked.doubts, *checked.warnings, *_other_gamma(config)]
    return step("rehearse")(plan_from)(estimates, checked.summary.rows_used, wanted, warnings)


def _other_gamma(config: Config) -> Iterator[str]:
    if config.schedule is None:
        return
    terms = config.schedule.terms
    if not math.isclose(config.gamma, terms.share, rel_tol=1e-3):  # The advice is rounded.
        yield (
            f"This plan is for one review at γ = {config.gamma:g}, but [schedule] shares {terms}, "
            f"so each tests at {terms.share:.4g}. To plan for a scheduled review, give --gamma "
            f"{terms.share:.4g}."
        )
