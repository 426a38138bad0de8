"""The form of a check that uses every row: facts that add up over parts, and a judgement."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from cspi.data.facts import Facts
from cspi.data.origin import Origin
from cspi.design.overlap import Gap
from cspi.design.question import Problem, Question
from cspi.health.finding import Finding


@dataclass(frozen=True, eq=False)
class Context:
    """What a judgement knows of the whole experiment besides its facts. `origin` names columns."""

    question: Question
    gaps: tuple[Gap, ...]
    origin: Origin


class ExactCheck(Facts):
    """The facts that one check needs, as the fields of a frozen dataclass.

    A part holds its clusters whole. A check that sets `by_unit` gets parts that hold all the rows
    of a unit id instead, and runs only if there are ids.
    """

    by_unit: ClassVar[bool] = False

    @classmethod
    def of(cls, part: Problem) -> Self:
        raise NotImplementedError

    def judge(self, whole: Context) -> Iterator[Finding]:
        raise NotImplementedError
