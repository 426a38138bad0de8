"""The account of the rows that were dropped."""

from dataclasses import replace

import numpy as np

from cspi.arrays import Bools
from cspi.data.arms import Arms
from cspi.data.origin import Loss, Origin
from cspi.text import listing, quote

_SURPRISE = 0.05


def with_losses(origin: Origin, arms: Arms, incomplete: Bools) -> Origin:
    """Add the rows of other arms, and those dropped for a missing value, to an origin."""
    notes, warnings = [], []
    losses: tuple[Loss, ...] = ()
    if arms.other_counts:
        sizes = [f"{quote(label)} ({rows:,})" for label, rows in arms.other_counts.items()]
        notes.append(f"Dropped the rows of other arms: {listing(sizes)}.")
    if incomplete.any():
        treated, control = losses = tuple(
            Loss(arm, int(rows.sum()), int((rows & incomplete).sum()))
            for arm, rows in (("treated", arms.values == 1), ("control", arms.values == 0))
        )
        unassigned = int((arms.missing & incomplete).sum())
        rest = f", and {unassigned:,} with no arm" if unassigned else ""
        notes.append(f"Dropped for missing values: {treated} and {control}{rest}.")
        if _differ(treated, control):
            warnings.append(
                f"The arms lost different shares to missing values: {treated} against {control}. "
                "If the treatment affects who goes missing, the estimated gain is biased."
            )
    return replace(
        origin,
        rows_dropped=int(np.count_nonzero(arms.other | incomplete)),
        warnings=(*warnings, *origin.warnings),
        notes=tuple(notes),
        losses=losses,
        other_arms=arms.other_counts,
    )


def _differ(*losses: Loss) -> bool:
    from scipy.stats import fisher_exact  # slow to import, and seldom needed

    table = [[loss.dropped, loss.rows - loss.dropped] for loss in losses]
    return bool(fisher_exact(np.array(table)).pvalue < _SURPRISE)
