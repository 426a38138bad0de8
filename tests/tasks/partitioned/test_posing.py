"""The cutoffs, gaps and shares of partitioned rows, against those of the same rows in memory."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cspi import Experiment
from cspi.data.experiment import part_of, take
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

    def narrowed(self):
        return self

    def experiment(self, rows):
        part = take(self.whole, np.arange(ROWS)[rows])
        if part.cluster is None:
            return part
        return part_of(vars(part) | {"cluster": part.cluster - part.cluster[0]})


@given(
    seed=st.integers(0, 2**32 - 1),
    decimals=st.sampled_from([1, 2, 9]),
    tied_share=st.sampled_from([0, 0.9]),
    stretch=st.tuples(st.floats(-2, 2), st.floats(0, 2), st.booleans()),
    baseline=st.sampled_from(["none", "all", "edge", "inside"]),
    propensity=st.sampled_from([None, "fit", "e"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_partitions_pose_the_question_that_memory_poses(
    seed, decimals, tied_share, stretch, baseline, propensity, flags
):
    (start, width, arm), (treat_below, clustered, in_order) = stretch, flags
    rng = np.random.default_rng(seed)
    score = np.where(rng.random(ROWS) < tied_share, 2.0, rng.normal(size=ROWS).round(decimals))
    score = np.sort(score) if in_order else score
    treated = np.where((score >= start) & (score < start + width), arm, rng.random(ROWS) < 0.5)
    treated[[0, -1]] = True, False
    whole = Experiment(
        score=score,
        treatment=treated,
        outcome=score,
        weight=rng.random(ROWS),
        propensity=np.full(ROWS, 0.4) if propensity == "e" else propensity,
        cluster=np.arange(ROWS) // 10 if clustered else None,
    )
    config = config_for(
        "unread",
        baseline={"edge": start, "inside": start + width / 2}.get(baseline, baseline),
        treat_below=treat_below,
        propensity=propensity,
        cluster="c" if clustered else None,
    )
    reader, partitions = Slices(whole), [slice(0, 100), slice(100, 700), slice(700, ROWS)]
    data = SimpleNamespace(config=config, reader=reader, partitions=partitions)

    profiles = [profile_of(reader.experiment(rows), step=1) for rows in partitions]
    found, expected = pose_whole(Workers(), data, profiles), pose_for(config, whole)

    np.testing.assert_array_equal(found.question.grid.cutoffs, expected.question.grid.cutoffs)
    np.testing.assert_allclose(
        found.question.treated_share, expected.question.treated_share, atol=1e-12
    )
    assert set(found.gaps) == set(expected.assignment.gaps)
    if propensity is None:
        assert abs(found.share - expected.assignment.propensity) < 1e-12
