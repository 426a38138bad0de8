import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import cspi
from cspi import Rule
from cspi.arrays import edges_passed, unique_with_inverse
from cspi.policy.cutoffs import cutoff_label, parse_cutoff, stored_cutoff
from cspi.policy.grid import Grid
from cspi.policy.quantiles import default_cutoffs


def treats(score, cutoff, treat_below=False):
    return Rule(score="s", cutoff=cutoff, treat_below=treat_below).treats(score)


@given(st.floats(allow_nan=False))
def test_a_cutoff_is_read_back_exactly(cutoff):
    assert parse_cutoff(cutoff_label(cutoff)) == parse_cutoff(stored_cutoff(cutoff)) == cutoff


def test_a_coarse_score_gets_every_value_and_both_ends():
    cutoffs = default_cutoffs(np.array([3.0, 1, 2, 2, 3]))
    assert cutoffs.tolist() == [-math.inf, 1, 2, 3, math.inf]


@pytest.mark.parametrize("treat_below", [False, True])
@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (0, 1e-12), (1.7e9, 1e4), (-5, 1e80)])
def test_a_fine_score_gets_fifty_even_bands(offset, scale, treat_below):
    score = offset + scale * np.random.default_rng(0).lognormal(size=20_000)
    cutoffs = default_cutoffs(score, treat_below)
    shares = [treats(score, cutoff, treat_below=treat_below).mean() for cutoff in cutoffs]
    assert shares == pytest.approx(np.linspace(1, 0, 51), abs=0.0041)


def test_default_cutoffs_are_round_numbers():
    cutoffs = default_cutoffs(np.random.default_rng(0).random(100_000))
    assert_array_equal(cutoffs, cutoffs.round(3))


@pytest.mark.parametrize("tie", [0.0, 0.5, 1.0])
def test_a_large_tie_can_be_treated_or_left_out_whole(tie):
    rng = np.random.default_rng(0)
    score = np.where(rng.random(5000) < 0.9, tie, rng.random(5000))
    shares = np.array([treats(score, cutoff).mean() for cutoff in default_cutoffs(score)])
    for wanted in ((score >= tie).mean(), (score > tie).mean()):
        assert np.abs(shares - wanted).min() < 0.021


def test_ties_between_cutoffs_go_to_an_end_and_then_to_the_smaller_change():
    grid = Grid(np.array([1.0, 2.0, 3.0, -math.inf]), baseline=math.inf)
    assert grid.best(np.ones(4), np.array([True, True, True, True])) == 3
    assert grid.best(np.ones(4), np.array([True, True, True, False])) == 2


@pytest.mark.parametrize(
    ("cutoff", "treat_below", "expected"),
    [
        (2, False, [0, 1, 1]),
        (2, True, [1, 1, 0]),
        (math.inf, True, [0, 0, 0]),
        (-math.inf, True, [1, 1, 1]),
    ],
)
def test_whom_a_cutoff_treats(cutoff, treat_below, expected):
    assert treats([1, 2, 3], cutoff, treat_below=treat_below).tolist() == expected


def test_a_missing_score_is_never_given_a_treatment():
    with pytest.raises(cspi.InputError, match="position 1"):
        treats([1, math.nan], -math.inf)


def test_a_rules_key_is_stable_and_equal_for_rules_that_treat_alike():
    assert Rule(score=" Risk", cutoff=-0.0).key == Rule(score="risk", cutoff=0).key == "risk>=0"
    assert Rule(score="risk", cutoff=0.5, treat_below=True).key == "risk<=0.5"
    assert Rule(score="a", cutoff=math.inf).key == Rule(score="b", cutoff=math.inf).key == "none"


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=30), st.integers(0, 99))
def test_the_quick_binning_is_exactly_a_search(edges, seed):
    edges, rng = np.unique(edges), np.random.default_rng(seed)
    finite = edges[np.abs(edges) < 1e30]
    near = [finite, np.nextafter(finite, np.inf), np.nextafter(finite, -np.inf)]
    values = rng.choice(np.concatenate([*near, rng.standard_cauchy(1000)]), 20_000)
    assert (edges_passed(edges, values) == np.searchsorted(edges, values, side="right")).all()


@given(st.lists(st.integers(0, 100), max_size=40))
def test_the_quick_numbering_is_exactly_numpys(keys):
    keys = np.array(keys, dtype=np.intp)
    expected = np.unique(keys, return_inverse=True)
    for pair in zip(unique_with_inverse(keys), expected, strict=True):
        assert_array_equal(*pair, strict=True)
