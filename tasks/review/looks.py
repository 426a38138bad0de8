"""Which look a review is, now that its rows are known."""

from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.validation import DataValidation
from cspi.tasks.rollout.gate.budget import look_key
from cspi.tasks.rollout.journal.state import State


def settled_look(config: Config, checked: DataValidation, state: State) -> Config:
    """Set `lean` to what it comes to for these rows, so that the record and the key hold it.

    Rows that were first reviewed without lean fits are reviewed that way again. Otherwise one look
    could be had with two answers, or a repeat would be charged as new.
    """
    if not config.options.is_lean_at(checked.summary.rows_used):
        return config.changed(lean=None) if config.options.lean else config
    earlier = config.changed(lean=False)
    return (
        earlier
        if look_key(earlier, checked.rows_sha256) in state.looks
        else config.changed(lean=True)
    )
