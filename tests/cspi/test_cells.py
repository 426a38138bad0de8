from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cspi.cells.dates import parse_dates
from cspi.cells.labels import parse_ids
from cspi.cells.numbers import parse_numbers
from cspi.errors import InputError


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12,000", "1,23,456"], [1234.5, 12000, 123456]),
        (["1.234,5", "12.000", "0,5"], [1234.5, 12000, 0.5]),
        (["1\u00a0234,5", "1'000"], [1234.5, 1000]),
        (["1.234", "2.5"], [1.234, 2.5]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["−1", "(2.5)", "3-", " +4 ", "5E-1", ".5"], [-1, -2.5, -3, 4, 0.5, 0.5]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["Yes", "no", "TRUE", "f"], [1, 0, 1, 0]),
        ([1.234, "12,5", Decimal("0.1"), True], [1.234, 12.5, 0.1, 1]),
        (["", "NA", None, "#N/A", "1"], [np.nan] * 4 + [1]),
        ([None, None], [np.nan] * 2),
    ],
)
def test_numbers_are_read_however_they_are_spelled(cells, expected):
    numbers = parse_numbers(pd.Series(cells))
    np.testing.assert_array_equal(numbers.values, expected)
    np.testing.assert_array_equal(numbers.missing, np.isnan(expected))


@pytest.mark.parametrize(
    "cell", ["12%", "1,2,3", "1.5.2", "about 3", "#DIV/0!", "10²", "2,5", "e5"]
)
def test_what_is_not_a_number_is_unreadable_and_not_missing(cell):
    numbers = parse_numbers(pd.Series(["0.5", cell]))
    assert numbers.unreadable.tolist() == [False, True]
    assert not numbers.missing.any()


def test_amounts_in_two_currencies_are_unreadable():
    assert parse_numbers(pd.Series(["$1", "€1"])).unreadable.all()


def test_a_comma_that_could_mean_either_is_not_guessed():
    numbers = parse_numbers(pd.Series(["1,234", "12"]))
    assert numbers.ambiguous.tolist() == [True, False]
    assert np.isnan(numbers.values[0])


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(".,"))
def test_every_float_is_read_back_exactly(values, mark):
    cells = pd.Series([repr(value).replace(".", mark) for value in [0.5, *values]])
    assert parse_numbers(cells).values[1:].tolist() == values


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", " 1234567890123456789 "], ["007", "1234567890123456789"]),
        (pd.array([1234567890123456789, None], dtype="Int64"), ["1234567890123456789", "?"]),
        ([12.0, np.nan, 1.2345678901234568e18], ["12", "?", "?"]),
        (np.float32([12, 2**25]), ["12", "?"]),
        (["12", "NA", "", "1.23457E+18"], ["12", "?", "?", "?"]),
        (["DE", "NA"], ["DE", "NA"]),
    ],
)
def test_ids_keep_their_text_and_rounded_ones_are_missing(cells, expected):
    assert parse_ids(pd.Series(cells)).fillna("?").tolist() == expected


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-02-01", "2024-01-31T01:00+01:00"],
        ["01/02/2024", "31/01/2024"],
        ["2/1/2024", "1/31/2024 12:00 AM"],
        ["01.02.2024", "31.01.2024 00:00"],
        ["1 Feb 2024", "January 31, 2024"],
    ],
)
def test_dates_are_read_when_the_column_shows_their_order(cells):
    expected = pd.to_datetime(["2024-02-01", "2024-01-31"], utc=True)
    assert parse_dates(pd.Series(cells)).tolist() == expected.tolist()


@pytest.mark.parametrize("cells", [["01/02/2024"], ["31/01/2024", "01/31/2024"]])
def test_dates_in_an_unknown_order_are_refused(cells):
    with pytest.raises(InputError, match="day or the month"):
        parse_dates(pd.Series(cells))
