"""A review's checks and precision, with no estimate of any gain. Nothing is stored or spent."""

from dataclasses import dataclass, replace

from cspi.design.question import Question
from cspi.estimation.nuisance.quality import Quality
from cspi.health import warnings_or_stop
from cspi.planning.detectable import Detectable, detectable
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.validation import DataValidation
from cspi.tasks.record.model import shown_quality
from cspi.tasks.review.backends import open_backend
from cspi.tasks.review.looks import is_harmful, settle_look
from cspi.tasks.rollout.gate import budget
from cspi.tasks.rollout.gate.baseline import against_production
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.progress import log


@dataclass(frozen=True)
class DryRun:
    checked: DataValidation
    question: Question
    quality: tuple[Quality, ...]
    detectable: tuple[Detectable, ...]
    price: budget.Price


def dry_run(config: Config, scheduler: str | None = None, whole: bool = False) -> DryRun:
    """Raises InputError for data that a review would refuse."""
    config, state = _looked_up(config)
    # full-band tests on the most rows, so every method's precision follows from its own.
    with open_backend(config.changed(method="full-band"), scheduler, whole) as backend:
        log.info("Reading and validating %s", config.source.description)
        checked, valid = backend.validate(backend.load())
        warnings_or_stop(checked.findings)
        log.info("Fitting the nuisance models")
        fitted = backend.fit(valid, backend.split(valid))
    as_asked = replace(checked, config=checked.config.changed(method=config.method))
    return DryRun(
        checked,
        fitted.estimates.testing.question,
        shown_quality(fitted.quality),
        tuple(detectable(fitted.estimates.testing)),
        _price(as_asked, state),
    )


def harmful_price(
    config: Config, scheduler: str | None = None, whole: bool = False
) -> budget.Price | None:
    """What a review would spend, if that would overspend its budget or stop its schedule."""
    config, state = _looked_up(config)
    if not is_harmful(budget.price(config, state)):
        return None
    with open_backend(config, scheduler, whole) as backend:  # The rows may make it a free repeat.
        checked, _ = backend.validate(backend.load())
    return price if checked.passed and is_harmful(price := _price(checked, state)) else None


def _looked_up(config: Config) -> tuple[Config, State]:
    state = Journal(config.policy).state
    return against_production(config, state) if config.follows_production else config, state


def _price(checked: DataValidation, state: State) -> budget.Price:
    return budget.price(settle_look(checked).config, state, checked.rows_sha256)
