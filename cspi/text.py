"""Matching the names that people type, and writing names and numbers into sentences."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from cspi.errors import InputError

Label = str | int | float | bool  # An arm's name, as the data has it.

_LONGEST_QUOTE = 60
_TYPESET = str.maketrans("\u2018\u2019\u02bc`\u201c\u201d\u201e\u2010–—−", "''''\"\"\"----")


class Mark(float):
    """A number that stands for a date or a category, and is shown as that.

    Arithmetic gives plain floats. Two marks are equal if their names are, because a category's
    number shifts when a lower one is added.
    """

    def __new__(cls, number: float, name: str) -> "Mark":
        return super().__new__(cls, number)

    def __init__(self, number: float, name: str) -> None:
        self._name = name

    def __getnewargs__(self) -> tuple[float, str]:  # type: ignore[override]
        return float(self), self._name

    def __str__(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Mark):
            return fold(self._name) == fold(other._name)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = float.__hash__


def tidy(text: str) -> str:
    """Without padding, odd spaces, or accents stored apart from their letters."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split())


def fold(text: str) -> str:
    """The form in which two spellings of one name are equal."""
    return tidy(text).casefold()


def bare(text: str) -> str:
    """The form in which spellings that differ by a slip of typing are equal. It only finds them.

    Accents, full-width forms, styles of quotes and dashes, invisible characters, a closing full
    stop and what stands between words make no difference. Signs do, as in "A+", "-1" and "1.5".
    """
    letters = unicodedata.normalize("NFKD", fold(text)).translate(_TYPESET)
    seen = "".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf", "Cc"))
    seen = re.sub(r"^([\"'])(.+)\1$", r"\2", seen.rstrip(".,;:\u3002 "))
    return re.sub(r"(?<=[^\W\d_])[-_ ']+(?=\w)|(?<=\d)[_ ]+(?=[^\W\d])", "", seen) or text


def lookalikes(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pair each label with the first that differs from it only by a slip of typing."""
    first: dict[str, str] = {}
    for label in labels:
        if (earlier := first.setdefault(bare(label), label)) != label:
            yield earlier, label


def quote(value: object) -> str:
    """A user's text for a message: short, and with no character that a terminal would obey."""
    text = str(value)
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in text) + '"'


def listing(items: Sequence[str], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing when none is near."""
    folded = {fold(choice): choice for choice in choices}
    nearest = difflib.get_close_matches(fold(name), folded, n=1)
    return f"Did you mean {quote(tidy(folded[nearest[0]]))}?" if nearest else ""


class Header:
    """A table's column names, to look up despite padding and case."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._spellings: dict[str, list[str]] = {}
        for name in self.names:
            self._spellings.setdefault(fold(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._spellings

    def find(self, name: str, role: str) -> str:
        """The header's own spelling of a name."""
        alike = self._spellings.get(fold(name), [])
        matches = [other for other in alike if tidy(other) == tidy(name)] or alike
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"The {role} column {quote(name)} is ambiguous: the header has {len(matches)} "
                "columns of that name. Rename or remove the duplicates."
            )
        hint = did_you_mean(name, self.names) or self.describe()
        raise InputError(f"There is no {role} column {quote(name)}. {hint}")

    def describe(self) -> str:
        named = [quote(name) for name in self.names if name.strip()]
        return f"The columns are {listing(named, 12)}." if named else "There are no columns."


def amount(value: float) -> str:
    """Three significant digits, without an exponent for everyday sizes."""
    if value == 0 or not 1e-7 <= abs(value) < 1e15:
        return f"{value + 0.0:.3g}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.3g}"))))
    return f"{value:,.{max(0, 2 - magnitude)}f}"


def percent(share: float) -> str:
    """Never rounded to "0%" or "100%" when a few units are on the other side."""
    if 1e-9 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-9 else f"{share:.1%}".replace(".0%", "%")


def confidence(gamma: float) -> str:
    return f"{100 * (1 - gamma):.6g}% confidence"


def span(low: float, high: float) -> str:
    """To follow "is": "7", or "from 3 to 7"."""
    first, last = (str(end) if isinstance(end, Mark) else f"{end:,.6g}" for end in (low, high))
    return first if low == high else f"from {first} to {last}"


def inline(subject: str) -> str:
    """The start of a sentence, for use inside one."""
    return subject[0].lower() + subject[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def label_key(label: object) -> str:
    """Give one key for " Control" and "control", and for 1, "1.0" and "1,0"."""
    key = fold(str(label))
    whole, _, fraction = key.replace(",", ".").partition(".")
    if whole.removeprefix("-").isdecimal() and fraction in ("", "0", "00", "0000", "000000"):
        return whole.lstrip("0") or "0"
    return key
