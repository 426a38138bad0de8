"""Finding the group of rows, along one column, whose treated share is hardest to explain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints, ratio
from cspi.data.origin import subject_of
from cspi.health.sample import UNLIKELY, Sample
from cspi.policy.cutoffs import Scale, marked

_BANDS = 10
_ROWS_FOR_QUANTILES = 2_000


@dataclass(frozen=True, eq=False)
class SampledColumn:
    """One column of a sample. Text is held as positions in `levels`, with -1 for a blank."""

    subject: str
    values: NDArray[Any]
    levels: pd.Index | None = None
    scale: Scale | None = None

    @cached_property
    def bands(self) -> tuple[Ints, int]:
        """Each row's band, and how many there are. Blanks come first."""
        if self.levels is not None:
            return self.values.astype(np.intp) + 1, len(self.levels) + 1
        edges = _edges(self.values)
        codes = (~np.isnan(self.values)).astype(np.uint8)
        for edge in edges:
            codes += self.values >= edge
        return codes.astype(np.intp), len(edges) + 2

    def values_in(self, group: Bools) -> list[Any]:
        """A group's lowest and highest number, or its levels. None stands for a blank."""
        values = self.values[group]
        if self.levels is None:
            ends = float(values.min()), float(values.max())
            return [None] if np.isnan(values[0]) else [marked(end, self.scale) for end in ends]
        return [None if at < 0 else str(self.levels[at]) for at in np.unique(values)]


@dataclass(frozen=True, eq=False)
class Lopsided:
    """A group with more or fewer treated rows than chance explains.

    Attributes:
        group: Its values of the column, from `values_in`.
        surprise: After allowing for every group and column that was tried.
        search: That allowance.
        size: Against the rest, the gap between the shares of the two arms that are in the group.
            Against the propensity, about the error in its log odds.
    """

    subject: str
    group: list[Any]
    treated: float
    expected: float
    surprise: float
    search: float
    size: float


def score_of(sample: Sample) -> SampledColumn:
    origin, score = sample.experiment.origin, sample.take(sample.experiment.score)
    return SampledColumn(
        origin.subject("score"), score, scale=origin.scales.get(origin.name("score"))
    )


def covariates_of(sample: Sample) -> Iterator[SampledColumn]:
    """The challengers and the covariates."""
    scales = sample.experiment.origin.scales
    for title, score in sample.experiment.challengers.items():
        yield SampledColumn(
            subject_of("challenger", title), sample.take(score), scale=scales.get(title)
        )
    for name, values in sample.experiment.covariates.items():
        subject = subject_of("covariate", name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            yield SampledColumn(
                subject, sample.take(values.cat.codes.to_numpy()), values.cat.categories
            )
        else:
            numbers = sample.take(values.to_numpy()).astype(float, copy=False)
            yield SampledColumn(subject, numbers, scale=scales.get(str(name)))


def most_lopsided(
    sample: Sample, column: SampledColumn, columns_tried: int, *, against_rest: bool
) -> Lopsided | None:
    """Find the column's most lopsided group, unless chance plainly explains them all.

    Every run of neighbouring bands of a number is tried, and every set of levels of a text.
    Groups are ranked as if rows were independent and normal, which is quick and can only
    overstate the surprise. The first is then judged properly.
    """
    codes, count = column.bands
    by_row = sample.excess, sample.variance, sample.weight
    by_band = np.stack([np.bincount(codes, values, count) for values in by_row], axis=1)
    excess, variance, weight = by_band.sum(axis=0)
    if column.levels is None:
        sums, search = _runs(count) @ by_band, np.log(len(_runs(count)))
    else:
        # Of all the sets of levels, only single ones and the one that leans most can win.
        leaning = by_band[:, 0] > by_band[:, 2] * excess / weight
        sums = np.vstack([by_band, leaning @ by_band])
        search = np.append(np.full(count, math.log(count)), count * math.log(2))

    share = sums[:, 2] / weight * against_rest
    total = sums[:, 0] - share * excess
    noise = sums[:, 1] * (1 - share) ** 2 + (variance - sums[:, 1]) * share**2
    search = np.broadcast_to(search + math.log(columns_tried), total.shape)
    rough = ratio(total**2, 2 * noise) * (noise > 1e-12 * variance) - search
    best = int(np.argmax(rough))
    if rough[best] < UNLIKELY:
        return None

    if column.levels is None:
        group = _runs(count)[best, codes] > 0
    else:
        group = leaning[codes] if best == count else codes == best
    scale = sample.spread.sum() if against_rest else sample.spread @ group
    treated, expected = sample.shares(group)
    return Lopsided(
        subject=column.subject,
        group=column.values_in(group),
        treated=treated,
        expected=expected,
        surprise=sample.surprise(group - share[best]) - search[best],
        search=float(search[best]),
        size=float(abs(total[best]) / scale),
    )


def _edges(values: Floats) -> Floats:
    """Deciles. A value that many rows share gets a band to itself."""
    some = values[:: len(values) // _ROWS_FOR_QUANTILES + 1]
    some = np.sort(some[~np.isnan(some)])
    if not len(some):
        return some
    deciles = some[np.arange(1, _BANDS) * len(some) // _BANDS]
    ties = np.searchsorted(some, deciles, side="right") - np.searchsorted(some, deciles)
    common = deciles[ties > len(some) / (2 * _BANDS)]
    return np.unique(np.append(deciles, np.nextafter(common, np.inf)))


@cache
def _runs(bands: int) -> Floats:
    """Groups × bands: the blanks alone, and each run of neighbouring bands."""
    first, last = np.triu_indices(bands - 1)
    first, last, band = np.append(0, first + 1), np.append(0, last + 1), np.arange(bands)
    return ((band >= first[:, np.newaxis]) & (band <= last[:, np.newaxis])).astype(float)
