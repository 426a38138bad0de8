"""The table of methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cspi.arrays import Ints
from cspi.design.question import Question
from cspi.inference import safety, selection
from cspi.inference.evidence import Evidence


@dataclass(frozen=True)
class Method:
    """How a method selects and tests.

    Attributes:
        splits: It selects on a tune side and tests on the rest, in place of using all rows.
        uses_outcome_models: It selects and tests with doubly robust scores.
        guarded: The small-sample guard applies, unless the options turn it off.
        guaranteed: Its chance of adopting a worse cutoff is at most γ.
        needs_scale: Its bound takes a stated scale in place of a standard error.
    """

    select: Callable[[Question, Evidence], selection.Selection]
    test: Callable[[Question, Evidence, Ints], safety.SafetyTest]
    splits: bool = True
    uses_outcome_models: bool = True
    guarded: bool = True
    guaranteed: bool = True
    needs_scale: bool = False

    def lacks_guard(self, guard: bool) -> bool:
        """Whether its bounds rest on the plain normal or t approximation, given the option."""
        return not (self.needs_scale or (self.guarded and guard))


def _hcpi(
    test: Callable[[Question, Evidence, Ints], safety.SafetyTest], needs_scale: bool = False
) -> Method:
    select = partial(selection.select_like_hcpi, test)
    return Method(select, test, uses_outcome_models=False, guarded=False, needs_scale=needs_scale)


METHODS = {
    "cspi-mt": Method(selection.select_multiple_cutoffs, safety.multiple_cutoff_test),
    "cspi": Method(selection.select_single_cutoff, safety.single_cutoff_test),
    "full-band": Method(selection.select_every_cutoff, safety.multiple_cutoff_test, splits=False),
    "hcpi-t": _hcpi(safety.student_test),
    "hcpi-finite": _hcpi(safety.hoeffding_test, needs_scale=True),
    "naive": Method(
        selection.select_every_cutoff, safety.no_test, splits=False, guarded=False, guaranteed=False
    ),
}


def method_of(question: Question) -> Method:
    return METHODS[question.method]
