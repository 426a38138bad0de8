"""A review's checks and precision, with no estimate of any gain. Nothing is stored or spent."""

from dataclasses import dataclass

from cspi.errors import InputError
from cspi.estimation.nuisance.quality import Quality
from cspi.health import messages
from cspi.planning.detectable import Detectable, detectable
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.validation import DataValidation
from cspi.tasks.review.backends import open_backend
from cspi.tasks.review.looks import settled_look
from cspi.tasks.rollout.gate import budget
from cspi.tasks.rollout.gate.baseline import against_production
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.progress import log


@dataclass(frozen=True)
class DryRun:
    checked: DataValidation
    quality: tuple[Quality, ...]
    detectable: tuple[Detectable, ...]
    price: budget.Price


def dry_run(config: Config, scheduler: str | None = None, whole: bool = False) -> DryRun:
    """Raises InputError for data that a review would refuse."""
    state = Journal(config.policy).state
    config = against_production(config, state) if config.follows_production else config
    # full-band tests on the most rows, so every method's precision follows from its own.
    with open_backend(config.changed(method="full-band"), scheduler, whole) as backend:
        log.info("Reading and validating %s", config.source.description)
        checked, valid = backend.validate(backend.load())
        if stops := messages(checked.findings, "stop"):
            raise InputError(*stops, *checked.doubts)
        log.info("Fitting the nuisance models")
        fitted = backend.fit(valid, backend.split(valid))
    asked = settled_look(checked.config.changed(method=config.method), checked, state)
    return DryRun(
        checked,
        fitted.quality.get("all") or fitted.quality.get("test", ()),
        tuple(detectable(fitted.estimates.testing)),
        budget.price(asked, state, checked.rows_sha256),
    )


def harmful_price(
    config: Config, scheduler: str | None = None, whole: bool = False
) -> budget.Price | None:
    """What a review would spend, if that would overspend its budget or stop its schedule."""
    state = Journal(config.policy).state
    config = against_production(config, state) if config.follows_production else config
    price = budget.price(config, state)
    if price.overspends or price.stops_schedule:  # Only the rows can tell if it is a free repeat.
        with open_backend(config, scheduler, whole) as backend:
            checked, _ = backend.validate(backend.load())
        price = budget.price(
            settled_look(checked.config, checked, state), state, checked.rows_sha256
        )
        if checked.passed and price.gamma and (price.overspends or price.stops_schedule):
            return price
    return None
