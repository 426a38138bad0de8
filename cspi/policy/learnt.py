"""A score that cspi has learnt, in the form in which it is stored and served: JSON, no pickle."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats, Ints, Singles
from cspi.cells.dates import as_days, look_like_dates
from cspi.cells.frames import plain_cells
from cspi.cells.labels import distinct
from cspi.cells.numbers import holds_numbers, parse_numbers
from cspi.errors import InputError
from cspi.policy.cutoffs import Scale
from cspi.policy.scales import on_scale
from cspi.text import Label, fold, quote

LEARNT_FORMAT = 1
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class LearntScore:
    """Predicts each treated arm's effect, net of its cost. The score is the largest of them.

    Attributes:
        text: JSON with `features` (each a `name`, and `levels` if it is text) and `effects`, one
            for each arm: its `arm`, an `intercept`, `terms` and LightGBM `trees` with their scales.
            A number's term is its slope and its value when missing. A text's has a value for each
            level, then for any other label, then for a blank. A score of ordered categories has its
            `order`, and counts as a number.
    """

    text: str

    @property
    def name(self) -> str:
        """The score's name in rules. It changes whenever the model does."""
        return f"learnt-{hashlib.sha256(self.text.encode()).hexdigest()[:8]}"

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [feature["name"] for feature in self._model["features"]]

    @property
    def arms(self) -> list[Label]:
        return [effect["arm"] for effect in self._model["effects"]]

    def evaluate(self, units: pd.DataFrame) -> tuple[Floats, Ints]:
        """Give each row's score, and the position in `arms` of the arm that earns it."""
        return self._evaluate(self.encode(units))

    def evaluate_one(self, unit: Mapping[str, Any]) -> tuple[float, int]:
        """Do the same for one unit. Numbers, labels and None take no pandas."""
        values = []
        for name in self.columns:
            if name not in unit:
                raise InputError(f"The column {name!r} is missing. Give null if it is unknown.")
            cell, levels = unit[name], self.levels.get(name)
            if cell is None:
                values.append(np.nan)
            elif levels and type(cell) is str:
                values.append(levels.get(fold(cell), len(levels) - 1))
            elif not levels and name not in self._orders and type(cell) in (float, int, bool):
                values.append(min(max(cell, -_LARGEST_SINGLE), _LARGEST_SINGLE))
            else:
                values.append(self._encoded(pd.Series([cell], name=name))[0])
        score, best = self._evaluate(np.array([values], dtype=float).astype(np.float32))
        return float(score[0]), int(best[0])

    def _evaluate(self, values: Singles) -> tuple[Floats, Ints]:
        effects = np.zeros((len(self.arms), len(values)))
        for total, effect, trees in zip(effects, self._model["effects"], self._trees, strict=True):
            # Term by term, so that a unit's score does not depend on the batch that it came in.
            total += effect["intercept"]
            for term in self._terms(effect, values):
                total += term
            for scale, booster in trees if len(values) else ():
                total += scale * booster.predict(values, raw_score=True, num_threads=1)
        return effects.max(axis=0), effects.argmax(axis=0)

    def importance(self, units: pd.DataFrame) -> dict[str, float]:
        """Share the variation of the predicted effects on these rows between the columns."""
        values, variance = self.encode(units), np.zeros(len(self.columns))
        for effect, trees in zip(self._model["effects"], self._trees, strict=True):
            parts = np.column_stack(list(self._terms(effect, values)))
            for scale, booster in trees:
                parts += scale * booster.predict(values, pred_contrib=True, num_threads=1)[:, :-1]
            variance += parts.var(axis=0)
        order = np.argsort(-variance, kind="stable")
        return {self.columns[at]: variance[at] / variance.sum() for at in order if variance[at]}

    def encode(self, units: pd.DataFrame) -> Singles:
        """Read the columns as the review did. A blank is missing; other junk is refused."""
        values = np.empty((len(units), len(self.columns)), dtype=np.float32)
        for at, name in enumerate(self.columns):
            if name not in units:
                raise InputError(f"The column {name!r} is missing.")
            values[:, at] = self._encoded(plain_cells(units[name]))
        return values

    def unreadable(self, cells: pd.Series) -> Bools:
        """Mark the cells of one of its columns that `encode` would refuse."""
        if (name := str(cells.name)) in self.levels:
            return np.zeros(len(cells), dtype=bool)
        return _measures(cells, self._orders.get(name))[1]

    @property
    def label_columns(self) -> list[str]:
        return [*self.levels, *self._orders]

    def _encoded(self, cells: pd.Series) -> Floats:
        if (levels := self.levels.get(str(cells.name))) is None:
            values, junk = _measures(cells, order := self._orders.get(str(cells.name)))
            if junk.any():
                raise InputError(
                    f"The column {quote(cells.name)} is not "
                    f"{order.kind if order else 'a plain number'} in {junk.sum()} of {len(junk)} "
                    f"rows, first at position {junk.argmax()}: {quote(cells[junk].iloc[0])}. "
                    "Correct those cells, or leave them blank."
                )
            return np.clip(values, -_LARGEST_SINGLE, _LARGEST_SINGLE)
        codes, labels = distinct(cells)
        known = (levels.get(fold(label), len(levels) - 1) for label in labels)
        return np.array([*known, np.nan])[codes]

    @cached_property
    def levels(self) -> dict[str, dict[str, float]]:
        """For each column of text, the code of each folded label and of a blank."""
        return {
            feature["name"]: {fold(level): at for at, level in enumerate(feature["levels"])}
            | {"": np.nan}
            for feature in self._model["features"]
            if "levels" in feature
        }

    @cached_property
    def _orders(self) -> dict[str, Scale]:
        features = self._model["features"]
        return {each["name"]: Scale(tuple(each["order"])) for each in features if "order" in each}

    def _terms(self, effect: dict[str, Any], values: Singles) -> Iterator[Floats]:
        for feature, term, column in zip(
            self._model["features"], effect["terms"], values.T, strict=True
        ):
            if "levels" in feature:
                yield np.array(term)[np.nan_to_num(column, nan=-1).astype(np.intp)]
            else:
                yield np.where(np.isnan(column), term[1], term[0] * column.astype(float))

    @cached_property
    def _model(self) -> Any:
        model = json.loads(self.text)
        if model["format"] > LEARNT_FORMAT:
            raise InputError(f"This learnt score has format {model['format']}. Upgrade cspi.")
        return model

    @cached_property
    def _trees(self) -> list[list[tuple[float, Any]]]:
        trees = [effect["trees"] for effect in self._model["effects"]]
        if not any(trees):
            return trees
        from lightgbm import Booster

        return [[(scale, Booster(model_str=text)) for scale, text in own] for own in trees]


def _measures(cells: pd.Series, order: Scale | None) -> tuple[Floats, Bools]:
    is_text = order is None and not holds_numbers(cells)
    if is_text and (cells.dtype.kind in "mM" or look_like_dates(distinct(cells)[1])):
        return as_days(cells), np.zeros(len(cells), dtype=bool)
    numbers = on_scale(cells, order) if order else parse_numbers(cells)
    return numbers.values, numbers.unreadable | numbers.ambiguous
