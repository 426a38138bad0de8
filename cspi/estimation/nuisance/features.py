"""The score and covariates as one numeric matrix. Outcomes play no part in the encoding."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, repeat

import numpy as np
import pandas as pd

from cspi.arrays import Floats, Singles
from cspi.data.experiment import Experiment

# Rarer levels share one code. Trees can use many levels; a linear fit pays a column for each.
_LEVELS_FOR_TREES = 250
_LEVELS_FOR_LINEAR = 30
_LARGEST = float(np.finfo(np.float32).max)
_BLOCK_ROWS = 16_384
_RARE = "(rare)"


@dataclass(frozen=True, eq=False)
class Encoding:
    """How columns become numbers. The score comes first.

    Attributes:
        levels: For each text column's position, its levels from the commonest down. A value's
            code is its place in that list; rarer levels get the next code, and missing ones NaN.
        fill: For each numeric column that has missing values, the mean that a dense model sees.
        orders: For each score of ordered categories, the levels that its numbers count.
    """

    names: tuple[str, ...]
    levels: Mapping[int, tuple[object, ...]]
    fill: Mapping[int, float]
    orders: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def learn(cls, experiment: Experiment) -> "Encoding":
        names, levels, fill = [], {}, {}
        for position, (name, column) in enumerate(feature_columns(experiment)):
            names.append(name)
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels[position] = commonest(column.value_counts(sort=False))
            elif column.hasnans:
                fill[position] = float(column.mean()) if column.notna().any() else 0.0
        return cls(tuple(names), levels, fill, experiment.origin.orders)

    def encode(self, experiment: Experiment) -> Singles:
        """One column for each name, with codes for text and NaN for missing values."""
        columns = [
            self._codes(position, column) if position in self.levels else column.to_numpy()
            for position, (_, column) in enumerate(feature_columns(experiment))
        ]
        values = np.empty((len(experiment), len(columns)), dtype=np.float32)
        # Block by block, the rows being written stay in the cache.
        with np.errstate(over="ignore"):
            for start in range(0, len(values), _BLOCK_ROWS):
                block = values[start : start + _BLOCK_ROWS]
                for position, column in enumerate(columns):
                    block[:, position] = column[start : start + _BLOCK_ROWS]
                np.clip(block, -_LARGEST, _LARGEST, out=block)
        return values

    def dense(self, values: Singles) -> Floats:
        """For models that take only numbers: numeric columns, missing flags, then level flags."""
        if not self.levels and not self.fill:
            return values.astype(float)
        numeric = [position for position in range(len(self.names)) if position not in self.levels]
        filled = values[:, numeric].astype(float)
        means = np.array([self.fill.get(position, 0.0) for position in numeric])
        flags = [np.isnan(values[:, list(self.fill)])]
        for position, levels in self.levels.items():
            flags.append(values[:, [position]] == np.arange(min(len(levels), _LEVELS_FOR_LINEAR)))
        return np.hstack([np.where(np.isnan(filled), means, filled), *flags])

    def named(self, values: Singles) -> pd.DataFrame:
        """For models that pick columns by name: text as text, and missing values left in."""
        columns: dict[str, Floats | pd.Series] = {}
        for position, name in enumerate(self.names):
            columns[name] = column = values[:, position].astype(float)
            if position in self.levels:
                labels = np.array([*self.levels[position], _RARE, None], dtype=object)
                codes = np.nan_to_num(column, nan=-1).astype(np.intp)
                columns[name] = pd.Series(labels[codes], dtype="str")
        return pd.DataFrame(columns, copy=False)

    def terms(self, slopes: Floats | None, means: Floats) -> list[list[float]]:
        """Restate the slopes of a linear model on `dense` by column, as `LearntScore` takes them.

        `means` stand in for blanks in the numeric columns, even in those that had none.
        """
        remaining = repeat(0.0) if slopes is None else iter(slopes.tolist())
        numeric = [at for at in range(len(self.names)) if at not in self.levels]
        terms = {at: [next(remaining), 0.0] for at in numeric}
        for at in numeric:
            mean = self.fill.get(at, means[at])
            terms[at][1] = terms[at][0] * mean + (next(remaining) if at in self.fill else 0.0)
        for at, levels in self.levels.items():
            flagged = list(islice(remaining, min(len(levels), _LEVELS_FOR_LINEAR)))
            terms[at] = flagged + [0.0] * (len(levels) - len(flagged) + 2)
        return [terms[at] for at in range(len(self.names))]

    def _codes(self, position: int, column: "pd.Series[str]") -> Singles:
        levels = self.levels[position]
        known = pd.Index(levels).get_indexer(column.cat.categories)
        # Pandas codes a missing value as -1, which picks the NaN at the end.
        lookup = np.append(np.where(known < 0, len(levels), known), np.nan).astype(np.float32)
        codes: Singles = lookup[column.cat.codes.to_numpy()]
        return codes


def commonest(counts: "pd.Series[int]") -> tuple[object, ...]:
    """The levels that get a code of their own."""
    return tuple(counts.sort_values(ascending=False, kind="stable").index[:_LEVELS_FOR_TREES])


def feature_columns(experiment: Experiment) -> Iterator[tuple[str, pd.Series]]:
    for name, score in experiment.scores.items():
        yield name, pd.Series(score, copy=False)
    named = {experiment.origin.columns.get("score"), *experiment.challengers}
    for label, column in experiment.covariates.items():
        if label not in named:
            yield str(label), column
