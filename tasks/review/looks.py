"""Which look a review is, now that its rows are known, and whether its budget can bear it."""

from dataclasses import replace

from cspi.tasks.partitioned.validation import DataValidation
from cspi.tasks.rollout.gate.budget import Price, look_key
from cspi.tasks.rollout.journal.store import Journal


def settle_look(checked: DataValidation) -> DataValidation:
    """Set `lean` to what it comes to for these rows, so that the record and the key hold it.

    Rows that were first reviewed without lean fits are reviewed that way again. Otherwise one look
    could be had with two answers, or a repeat would be charged as new.
    """
    config = checked.config
    if config.options.is_lean_at(checked.summary.rows_used):
        without = look_key(config.changed(lean=False), checked.rows_sha256)
        config = config.changed(lean=without not in Journal(config.policy).state.looks)
    elif config.options.lean:
        config = config.changed(lean=None)
    return replace(checked, config=config)


def is_harmful(price: Price) -> bool:
    """Whether the look would overspend the budget, or leave too little for its schedule."""
    return bool(price.gamma) and (price.overspends or price.stops_schedule)
