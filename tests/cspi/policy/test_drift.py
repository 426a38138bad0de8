import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cspi
from cspi import Rule
from cspi.policy.drift import Reference, compare
from cspi.tasks.rollout.serving.monitoring import reference_of
from tests.support.records import record_of

SCORES = {
    "uniform": lambda rng, n: rng.random(n),
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(size=n),
    "five grades": lambda rng, n: rng.integers(1, 6, n).astype(float),
    "mostly zero": lambda rng, n: rng.poisson(2, n) * (rng.random(n) < 0.4) * 1.0,
}


def reviewed(draw, rng, rows=3_000):
    """The reference that a real review of such scores leaves."""
    experiment = cspi.Experiment(
        score=draw(rng, rows), treatment=rng.random(rows) < 0.5, outcome=rng.normal(size=rows)
    )
    options = cspi.Options(simulations=100, folds=2)
    decision = cspi.improve(experiment, baseline="none", learner="linear", options=options)
    return reference_of(record_of(decision))


@pytest.mark.parametrize("kind", SCORES)
def test_sound_batches_rarely_warn_and_rescaled_ones_do(kind):
    rng, draw = np.random.default_rng(0), SCORES[kind]
    reference = reviewed(draw, rng)

    def warns(scores):
        return compare(reference, reference.count(scores)).drifted

    sizes = np.geomspace(5, 100_000, 200).astype(int)
    assert sum(warns(draw(rng, size)) for size in sizes) <= 2
    for size in (1_000, 100_000):
        assert warns(draw(rng, size) / 2)
        assert warns(draw(rng, size) * 100)


@given(
    st.lists(st.integers(-3, 3), min_size=1, max_size=4, unique=True),
    st.lists(st.integers(-4, 4), min_size=1, max_size=30),
    st.booleans(),
)
def test_counts_add_up_to_the_shares_that_the_rules_treat(cutoffs, scores, below):
    rules = tuple(Rule(score="s", cutoff=float(c), treat_below=below) for c in cutoffs)
    reference = Reference(rules=rules, shares=(0.5,) * len(rules), units=100)
    counts = sum(reference.count(score) for score in scores)
    assert counts.tolist() == reference.count(scores).tolist()
    expected = [rule.treats(scores).mean() for rule in rules]
    assert reference.treated_shares(counts) == pytest.approx(expected)
    assert compare(reference, counts, rules[0]).served.now == pytest.approx(expected[0])


def test_a_rare_share_that_doubles_is_drift_and_a_slight_change_of_a_common_one_is_not():
    def drifted(then, now):
        reference = Reference(rules=(Rule(score="s", cutoff=0),), shares=(then,), units=10**6)
        return compare(reference, np.array([10**6 * (1 - now), 10**6 * now]).astype(int)).drifted

    assert (drifted(0.02, 0.04), drifted(0.5, 0.52), drifted(1.0, 1.0)) == (True, False, False)
