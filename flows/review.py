"""The policy review: from a data file to a logged decision."""

from collections.abc import Mapping
from typing import Any

from prefect import flow

from cspi.tasks.config.checked import Config
from cspi.tasks.record.run import open_run
from cspi.tasks.review import steps
from cspi.tasks.review.finishing import Review


@flow(name="cspi-review", validate_parameters=False, persist_result=False)
def review(settings: Mapping[str, Any], *, scheduled: bool = False) -> Review:
    """Review a policy. `settings` has the keys of the config file.

    A `scheduled` review tests against the cutoff in production, at one share of the error budget,
    and is refused when none is left.

    Prefect stores a flow's parameters in clear. Keep a password out of them by writing it as
    ${NAME} in `data`, or by passing a `Config`.
    """
    config = steps.settle(Config(settings), scheduled)
    with open_run(config) as run:
        loaded = steps.load(config)
        valid = steps.validate(run, loaded)
        record = steps.spend_budget(loaded.config, steps.rows_hash(loaded), valid.record, scheduled)
        question = valid.problem.question
        split = steps.split_rows(run, valid.problem)
        fitted = steps.fit_nuisances(run, config, valid.problem, split)
        selection = steps.select_cutoffs(question, fitted.estimates.forecast)
        test = steps.safety_test(question, fitted.estimates.testing, selection)
        decision = steps.final_choice(question, fitted.estimates, selection, test, valid.warnings)
        return steps.record(run, record, fitted, decision)
