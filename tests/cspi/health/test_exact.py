"""The exact checks give the same findings however the rows are cut into parts."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cspi import Experiment
from cspi.data.experiment import stack, take
from cspi.design.assignment import assign
from cspi.design.question import pose
from cspi.health import Finding, exact, examine
from cspi.tasks.record.codec import decode, to_json
from tests.support.designs import DESIGNS
from tests.support.designs import experiment as experiment_of

ROWS = 300


def flawed(rng, **roles):
    score = rng.normal(size=ROWS)
    frame = pd.DataFrame({"s": score, "y": rng.normal(size=ROWS), "k": rng.random(ROWS) - 0.01})
    frame["a"] = (rng.random(ROWS) < 0.5) | (score > rng.normal())
    frame.loc[score.argmin(), "a"] = False  # The gap may take in all the other controls.
    frame["c"], frame["w"] = np.arange(ROWS) // 5, rng.integers(0, 4, ROWS)
    frame["id"] = np.arange(ROWS) // 50 * 1_000 + rng.integers(0, 1_000, ROWS)
    frame["x"] = rng.choice(["u", "v"], ROWS)
    return Experiment.from_frame(frame, score="s", treatment="a", outcome="y", **roles)


@given(
    seed=st.integers(0, 2**32 - 1),
    cuts=st.sets(st.sampled_from(range(50, ROWS, 50))),
    roles=st.sets(st.sampled_from([("cluster", "c"), ("weight", "w"), ("cost", "k")])),
    baseline=st.sampled_from(["none", "all", 0, 40]),
)
@pytest.mark.slow
def test_the_facts_of_parts_add_to_those_of_the_whole(seed, cuts, roles, baseline):
    experiment = flawed(np.random.default_rng(seed), unit_id="id", **dict(roles))
    whole = pose(experiment, baseline=baseline)
    gaps, facts = whole.assignment.gaps, []
    for rows in np.split(np.arange(ROWS), sorted(cuts)):
        own = take(experiment, rows)
        assignment = assign(own, gaps, whole.assignment.counts)
        part = replace(whole, experiment=own, assignment=assignment, bins=whole.bins[rows])
        facts += [*exact.gather(part), *exact.gather(part, by_unit=True)]
    findings = exact.judge(facts, exact.Context(whole.question, gaps, experiment.origin))
    assert {"overlap", "unit ids"} <= {finding.check for finding in findings}
    # Sums of fractions round differently in parts, which no sentence shows.
    said = [[(f.code, f.message) for f in each] for each in (findings, examine(whole))]
    assert said[0] == said[1][: len(findings)]


def test_a_part_by_unit_may_lack_both_arms_of_a_pair():
    design = DESIGNS["orders, three arms"]
    rows = experiment_of(design.draw(np.random.default_rng(0)), design.tried)
    whole = pose(rows, baseline="none")
    facts = []
    for arm in range(3):
        own = take(rows, np.flatnonzero(rows.arm == arm))
        part = replace(whole, experiment=own, assignment=assign(own, (), whole.assignment.counts))
        facts += exact.gather(part, by_unit=True)
    findings = exact.judge(facts, exact.Context(whole.question, (), rows.origin))
    expected = next(f for f in examine(whole) if f.code == design.code)
    assert f'Arm "1": {findings[-1].message}' == expected.message


def test_findings_are_stored_with_their_code_and_numbers():
    findings = examine(pose(flawed(np.random.default_rng(0), unit_id="id"), baseline=40))
    assert decode(tuple[Finding, ...], json.loads(to_json(findings))) == findings
    (far,) = [finding for finding in findings if finding.check == "baseline"]
    assert (far.code, far.numbers["baseline"]) == ("baseline_far", 40)


def test_stacked_parts_keep_every_role_and_number_their_clusters_apart():
    roles = {"cluster": "c", "weight": "w", "covariates": "x", "unit_id": "id", "guardrails": "k"}
    whole = flawed(np.random.default_rng(0), predictions=("s", "k"), **roles)
    rows = [7, 8, 7, 12]
    joined = stack([take(whole, np.array(some, dtype=int)) for some in (rows[:2], [], rows[2:])])
    assert pd.factorize(joined.cluster)[0].tolist() == [0, 0, 1, 2]
    assert joined.origin.row_numbers.tolist() == rows
    for column in (
        lambda e: e.weight,
        lambda e: e.predictions[1],
        lambda e: e.guardrails["k"],
        lambda e: e.covariates["x"],
        lambda e: e.origin.unit_ids,
    ):
        assert list(column(joined)) == list(column(whole)[rows])
