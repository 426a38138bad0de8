"""The cutoffs, gaps and shares of partitioned rows, against those of the same rows in memory."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cspi import Experiment
from cspi.data.experiment import part_of, take
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.ordering import OrderedValues, tally_of
from cspi.tasks.partitioned.posing import pose_whole
from cspi.tasks.partitioned.survey import profile_of
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.review.in_memory import pose_for
from tests.support.partitioned import config_for

ROWS = 1_200


@dataclass
class Slices:
    """Reads partitions from an experiment in memory, which spares each example its files."""

    whole: Experiment

    def narrowed(self, **_):
        return self

    def capped(self, _):
        return self

    def experiment(self, rows):
        part = take(self.whole, np.arange(ROWS)[rows])
        if part.cluster is None:
            return part
        return part_of(vars(part) | {"cluster": part.cluster - part.cluster[:1]})


@given(
    seed=st.integers(0, 2**32 - 1),
    decimals=st.sampled_from([1, 2, 9]),
    tied_share=st.sampled_from([0, 0.9]),
    stretch=st.tuples(st.floats(-2, 2), st.floats(0, 2), st.booleans()),
    baseline=st.sampled_from(["none", "all", "edge", "inside"]),
    propensity=st.sampled_from([None, "fit", "e"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    extra=st.sampled_from([None, "strata", "challenger", "arm"]),
)
@pytest.mark.slow
def test_partitions_pose_the_question_that_memory_poses(
    seed, decimals, tied_share, stretch, baseline, propensity, flags, extra
):
    (start, width, arm), (treat_below, clustered, in_order) = stretch, flags
    rng = np.random.default_rng(seed)
    score = np.where(rng.random(ROWS) < tied_share, 2.0, rng.normal(size=ROWS).round(decimals))
    score = np.sort(score) if in_order else score
    treated = np.where((score >= start) & (score < start + width), arm, rng.random(ROWS) < 0.5)
    treated[[0, -1]] = True, False
    arms = {"treated": [1, 2], "baseline_arm": 1} if extra == "arm" else {}
    if arms:
        treated = treated * np.where(score > start + width / 2, 1, rng.integers(1, 3, ROWS))
        treated[[1, 2]] = 1, 2
    if (arms and propensity == "e") or (extra == "strata" and propensity == "fit"):
        propensity = None
    whole = Experiment(
        score=score,
        treatment=treated,
        outcome=score,
        weight=rng.random(ROWS),
        propensity=np.full(ROWS, 0.4) if propensity == "e" else propensity,
        cluster=np.arange(ROWS) // 10 if clustered else None,
        strata=rng.integers(3, size=ROWS) + (score > start) if extra == "strata" else None,
        challengers={"new": -score} if extra == "challenger" else None,
        treated=arms.get("treated"),
    )
    config = config_for(
        "unread",
        baseline={"edge": start, "inside": start + width / 2}.get(baseline, baseline),
        treat_below=treat_below,
        propensity=propensity,
        cluster="c" if clustered else None,
        strata=["site"] if extra == "strata" else None,
        **arms,
    )
    reader, partitions = Slices(whole), [slice(0, 100), slice(100, 700), slice(700, ROWS)]
    data = Dataset(config, partitions, reader, None, (), group_rows=300)

    profiles = [profile_of(reader.experiment(rows)) for rows in partitions]
    found = pose_whole(Workers(), data, profiles, reader.experiment(slice(0))).whole
    expected = pose_for(config, whole)

    np.testing.assert_array_equal(*(each.question.candidates.cutoffs for each in (found, expected)))
    np.testing.assert_allclose(
        found.question.treated_share, expected.question.treated_share, atol=1e-12
    )
    assert found.gaps == expected.assignment.gaps
    if propensity is None:
        chances = found.problem(whole).assignment.chances
        np.testing.assert_allclose(chances, expected.assignment.chances, atol=1e-12)


@given(
    values=st.lists(st.floats(-1e6, 1e6) | st.just(0.0), min_size=1, max_size=900),
    percent=st.floats(0.01, 99.99),
)
def test_a_percentile_over_partitions_is_that_of_all_values(values, percent):
    parts = np.array_split(np.array(values), 3)
    ordered = OrderedValues(Workers(), tally_of, parts, range_rows=1, cut_at=values[:3])
    assert ordered.percentile(percent) == np.percentile(values, percent)
