"""From a pilot: what a new experiment of another size would probably decide."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from cspi.design.question import Question
from cspi.errors import InputError
from cspi.inference.evidence import Estimates
from cspi.planning.rehearsal import LARGEST_MULTIPLE, SETTLING_POWER, Rehearsal

CANNOT_FORECAST = (
    "The size of the next experiment can be forecast for one score and two arms, and not for "
    "challengers, several arms or a learnt score. Plan for the most promising score and arm alone, "
    "and take that size as a lower limit."
)
_DEFAULT_MULTIPLES = (1, 2, 4, 10)
_TRIALS, _TRIALS_FOR_RANGE = 600, 150
_POOR_CURVES, _GOOD_CURVES = (0.08, 0.12), (0.88, 0.92)


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """What to expect from a new experiment of `rows` rows.

    `chance` (of adopting) and `gain` (the true gain, counting a keep as zero) are averages over
    the curves that the pilot leaves plausible. Each range runs from a poor curve to a good one:
    the 10th and the 90th percentile.
    """

    rows: int
    chance: float
    chance_low: float
    chance_high: float
    gain: float
    gain_low: float
    gain_high: float


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """What a pilot says about a new experiment.

    Attributes:
        pilot_rows: The size of the pilot.
        rows_to_settle: The size that has an 80% chance of adopting if the truth is the median
            plausible curve. None if 100 times the pilot would not do.
        advice: That, in a sentence.
        outlooks: For each size in `rows`, the `chance` of adopting and the expected `gain`, each
            with a `_low` and a `_high`.
        warnings: What the health checks warned of in the pilot.

    Examples:
        With the `plan` of `cspi.plan`'s example:

        >>> plan.to_frame()["rows"].tolist()
        [500, 20000]
    """

    pilot_rows: int
    rows_to_settle: int | None
    advice: str
    outlooks: tuple[Outlook, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Give a table with one row for each size."""
        return pd.DataFrame(map(vars, self.outlooks))

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([self.advice, *warnings, outlook_table(self.outlooks)])


def plan_from(
    estimates: Estimates,
    pilot_rows: int,
    sizes: Sequence[int] | None = None,
    warnings: Sequence[str] = (),
) -> Plan:
    rehearsal = Rehearsal.of(estimates)
    settling = _in_rows(rehearsal.settling_multiple(), pilot_rows)
    if sizes is None:
        sizes = sorted({settling or pilot_rows, *(pilot_rows * k for k in _DEFAULT_MULTIPLES)})
    return Plan(
        pilot_rows=pilot_rows,
        rows_to_settle=settling,
        advice=advice(settling),
        outlooks=tuple(_outlook(rehearsal, rows, rows / pilot_rows) for rows in sizes),
        warnings=tuple(warnings),
    )


def require_plain(question: Question) -> None:
    if not question.is_plain:
        raise InputError(CANNOT_FORECAST)


def rows_to_settle(estimates: Estimates, pilot_rows: int) -> int | None:
    """`Plan.rows_to_settle` alone, from a review's sums. It is quick, and needs no rows."""
    return _in_rows(Rehearsal.of(estimates).settling_multiple(), pilot_rows)


def advice(settling_rows: int | None) -> str:
    if settling_rows is None:
        return (
            "Once luck is discounted, these rows show too little sign of a gain to promise that a "
            f"new experiment of feasible size (up to {LARGEST_MULTIPLE} times this one) would "
            "adopt. That does not rule a gain out."
        )
    return (
        f"A new experiment of about {settling_rows:,} rows would have an {SETTLING_POWER:.0%} "
        "chance of adopting a better cutoff, if the gain is what these rows suggest once luck "
        "is discounted."
    )


def _in_rows(multiple: float | None, pilot_rows: int) -> int | None:
    """Two digits are all that the estimate deserves."""
    return None if multiple is None else math.ceil(float(f"{multiple * pilot_rows:.2g}"))


def _outlook(rehearsal: Rehearsal, rows: int, multiple: float) -> Outlook:
    chance, gain = rehearsal.outlook(multiple, _TRIALS)
    poor = rehearsal.outlook(multiple, _TRIALS_FOR_RANGE, _POOR_CURVES)
    good = rehearsal.outlook(multiple, _TRIALS_FOR_RANGE, _GOOD_CURVES)
    # A mean can lie outside its percentiles, and a range that left it out would only confuse.
    chances, gains = (chance, poor[0], good[0]), (gain, poor[1], good[1])
    return Outlook(
        rows=rows,
        chance=chance,
        chance_low=min(chances),
        chance_high=max(chances),
        gain=gain,
        gain_low=min(gains),
        gain_high=max(gains),
    )


def outlook_table(outlooks: Sequence[Outlook]) -> str:
    return pd.DataFrame(map(_cells, outlooks)).to_string(index=False)


def _cells(outlook: Outlook) -> dict[str, str]:
    return {
        "rows": f"{outlook.rows:,}",
        "chance of adopting": f"{outlook.chance:.0%}",
        "(range)": f"{outlook.chance_low:.0%} to {outlook.chance_high:.0%}",
        "expected gain": f"{outlook.gain:.3g}",
        "(its range)": f"{outlook.gain_low:.3g} to {outlook.gain_high:.3g}",
    }
