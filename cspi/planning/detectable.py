"""The smallest gain that each method could detect. It reads precision, and never an estimate."""

from dataclasses import dataclass, replace

import numpy as np

from cspi.inference.evidence import Evidence
from cspi.inference.methods import METHODS
from cspi.planning.rehearsal import Rehearsal

_METHODS = ("full-band", "cspi-mt", "cspi")


@dataclass(frozen=True)
class Detectable:
    """The gain at which a method adopts four times in five, if it lies in a share of the rows.

    `at_least` is None if no gain would do, as when a guardrail's margin is too tight.
    """

    method: str
    share_moved: float
    at_least: float | None


def detectable(evidence: Evidence) -> list[Detectable]:
    """Answer for the widest testable move, and for one a quarter as wide.

    `evidence` is what full-band would test on.
    """
    question, support, found = evidence.question, evidence.sums.support, []
    if not len(testable := np.flatnonzero(evidence.testable)):
        return []
    moved = support.moved[testable] / support.rows
    widths = dict.fromkeys(int(np.abs(moved - moved.max() / part).argmin()) for part in (4, 1))
    for method in _METHODS:
        rehearsal = Rehearsal(replace(question, method=method), evidence.sums)
        # With a learnt score, the evidence is that of the test side alone.
        adds_tune_side = question.learns_score and METHODS[method].splits
        multiple = 1 / (1 - question.options.tune_share) if adds_tune_side else 1.0
        found += [
            Detectable(method, float(moved[at]), rehearsal.detectable_gain(testable[at], multiple))
            for at in widths
        ]
    return found
