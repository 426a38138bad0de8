"""One column as numbers, however they were spelled."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import is_complex_dtype, is_numeric_dtype

from cspi.arrays import Bools, Floats, widened
from cspi.cells.labels import MISSING_WORDS, as_text

TRUTH = {
    **dict.fromkeys(("yes", "y", "true", "t"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f"), 0.0),
}

_CURRENCY = "[$€£¥₹]"
_SPACED = r"[1-9][0-9]{0,2}(?:[ '’][0-9]{3})+"
_WHOLE = {
    ".": rf"[0-9]+|{_SPACED}|[1-9][0-9]{{0,2}}(?:,[0-9]{{2,3}})*,[0-9]{{3}}",
    ",": rf"[0-9]+|{_SPACED}|[1-9][0-9]{{0,2}}(?:\.[0-9]{{3}})+",
}
_SPELLING = {
    mark: rf"[-+]?(?:(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[-+]?[0-9]+)?"
    r"|inf|infinity)"
    for mark, whole in _WHOLE.items()
}


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's numbers: NaN where a cell is missing, unreadable or ambiguous."""

    values: Floats
    unreadable: Bools
    ambiguous: Bools  # such as 1,234 where nothing shows which mark is the decimal one

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values) & ~self.unreadable & ~self.ambiguous

    @property
    def flaws(self) -> dict[str, Bools]:
        return {"unreadable": self.unreadable, "ambiguous": self.ambiguous}


class Spellings:
    """The distinct texts of a column, and which decimal mark each could have been written with."""

    def __init__(self, values: pd.Series) -> None:
        self._native, text = _split(values)
        self._codes, levels = pd.factorize(text)
        self._text = _plain(pd.Series(levels, dtype="str"))
        self._fits = {
            mark: self._text.str.fullmatch(pattern).to_numpy(dtype=bool)
            for mark, pattern in _SPELLING.items()
        }
        self._either = self._fits["."] & self._fits[","]

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some value proves: 12,5 does, and 1,234 does not."""
        return {mark for mark, fits in self._fits.items() if (fits & ~self._either).any()}

    @property
    def mostly_numbers(self) -> bool:
        numeric = self._by_row(self._fits["."] | self._fits[","]) | ~np.isnan(self._native)
        return bool(numeric.sum() > self._by_row(~self._text.isin(MISSING_WORDS)).sum() / 2)

    def two_way(self, mark: str) -> Bools:
        """The rows in which this mark could be a decimal mark or a thousands separator."""
        return self._by_row(self._either & self._text.str.contains(mark, regex=False))

    def read(self, decimal: str | None = None) -> Numbers:
        marks = self.marks
        mark = decimal or ("," if marks == {","} else ".")
        fits = self._fits[mark]
        digits = self._text[fits].str.replace(rf"[^-+0-9a-z{mark}]", "", regex=True)
        levels = np.array(self._text.map(TRUTH), dtype=float)
        levels[fits] = digits.str.replace(",", ".").astype("float64[pyarrow]").to_numpy(float)
        values = np.where(self._codes < 0, self._native, np.append(levels, np.nan)[self._codes])
        ambiguous = np.zeros(len(values), dtype=bool) if decimal or marks else self.two_way(",")
        values[ambiguous] = np.nan
        unreadable = self._by_row(np.isnan(levels) & ~self._text.isin(MISSING_WORDS))
        return Numbers(values, unreadable, ambiguous)

    def _by_row(self, by_level: "Bools | pd.Series") -> Bools:
        return np.append(np.asarray(by_level, dtype=bool), False)[self._codes]


def holds_numbers(values: pd.Series) -> bool:
    return is_numeric_dtype(values.dtype) and not is_complex_dtype(values.dtype)


def parse_numbers(values: pd.Series) -> Numbers:
    """Read numbers, booleans and yes/no, with thousands separators or a decimal comma."""
    if not holds_numbers(values):
        return Spellings(values).read()
    nowhere = np.zeros(len(values), dtype=bool)
    if isinstance(values.dtype, np.dtype):
        return Numbers(widened(values), nowhere, nowhere)
    single = getattr(values.dtype, "numpy_dtype", None) == np.float32
    plain = values.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)
    return Numbers(widened(plain), nowhere, nowhere)


def _split(values: pd.Series) -> tuple[Floats, pd.Series]:
    """Set the cells that are numbers already apart: no decimal mark applies to them."""
    native = np.full(len(values), np.nan)
    if isinstance(values.dtype, pd.StringDtype):
        return native, values
    cells = values.astype(object)
    is_number = np.array([isinstance(cell, Real | Decimal) for cell in cells], dtype=bool)
    native[is_number] = [float(Decimal(c) if type(c) is int else c) for c in cells[is_number]]
    return native, as_text(cells.mask(is_number))


def _plain(text: pd.Series) -> pd.Series:
    """Lower case, with no padding or currency sign, and any minus sign in front."""
    text = text.str.replace("[\u00a0\u2009\u202f]", " ", regex=True).str.strip().str.lower()
    text = text.str.replace("−", "-")
    currency = text[text.str.contains(_CURRENCY)].str.replace(
        f"(?s)^.*({_CURRENCY}).*$", r"\1", regex=True
    )
    if currency.nunique() == 1:  # amounts in several currencies are not one quantity
        text = text.str.replace(f"^([-+(]?){_CURRENCY} ?| ?{_CURRENCY}$", r"\1", regex=True)
    return text.str.replace(r"^\(([0-9].*)\)$|^([0-9].*)-$", r"-\1\2", regex=True)
