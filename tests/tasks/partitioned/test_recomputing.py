"""A partitioned review, run in this process, against the review in memory."""

import json
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cspi import InputError
from cspi.data.columns import Columns
from cspi.estimation.nuisance.fitting import find_learner
from cspi.health import Finding, exact
from cspi.tasks.partitioned import fitting, health
from cspi.tasks.partitioned.labels import Labels
from cspi.tasks.partitioned.vocabulary import vocabulary_of
from cspi.tasks.review.reproduction import recompute
from tests.support.partitioned import (
    checks,
    compare,
    config_for,
    in_memory,
    rows,
    stops,
    write_parts,
)

RNG = np.random.default_rng(1)
ROWS = rows()
NOISE = RNG.normal(size=len(ROWS))
UNIFORM = RNG.random(len(ROWS))
CHANCE = np.where(ROWS.x > 0, 0.7, 0.3)
SCHOOL = np.arange(len(ROWS)) // 50
NAMES = np.char.multiply("z", SCHOOL)


SOUND = {
    "sorted by score": (ROWS.sort_values("s"), {"baseline": 0.5}),
    "one arm a file, with labels of its own": (
        ROWS.assign(a=np.where(UNIFORM < 0.2, "C", np.where(ROWS.a, "B", "A"))).sort_values("a"),
        {"treated": "B", "control": "A", "method": "full-band"},
    ),
    "a rare outcome, sorted, with a guardrail": (
        ROWS.assign(y=np.where(UNIFORM < 0.02, "yes", "no"), g=NOISE).sort_values("y"),
        {"guardrails": [{"name": "g", "margin": 0.5}], "method": "full-band"},
    ),
    "text levels and blanks, with trees": (
        ROWS.assign(
            t=np.repeat(["1", "North", " north", "South"], 750), x=ROWS.x.mask(UNIFORM < 0.1)
        ),
        {"covariates": ["x", "t"], "learner": "lightgbm", "method": "full-band", "folds": 2},
    ),
    "clusters, weights and costs": (
        ROWS.assign(
            c=SCHOOL, a=SCHOOL % 2, s=SCHOOL // 2 * 1.0 + SCHOOL % 2 / 2, w=UNIFORM.round(1), k=0.1
        ),
        {"cluster": "c", "weight": "w", "cost": "k", "method": "full-band"},
    ),
    "a fitted propensity": (
        ROWS.assign(a=UNIFORM < CHANCE).sort_values("a"),
        {"propensity": "fit", "method": "hcpi-t"},
    ),
    "a propensity column and given predictions": (
        ROWS.assign(a=UNIFORM < CHANCE, e=CHANCE, p=ROWS.x, q=ROWS.x + ROWS.s),
        {"propensity": "e", "predictions": ["p", "q"], "method": "cspi"},
    ),
    "no controls at the top, treating below": (
        ROWS.assign(a=ROWS.a.mask(ROWS.s > 0.7, 1), y=-ROWS.y),
        {"treat_below": True},
    ),
    "scores tied in single precision": (
        ROWS.assign(s=ROWS.s.round(1).astype("float32")),
        {"baseline": 0.7, "method": "naive"},
    ),
    "a negative cost, and cutoffs on another scale": (ROWS, {"cost": -1, "cutoffs": [30, 50]}),
    "a cluster called NA, in a file where the others are numbers": (
        ROWS.assign(c=np.select([SCHOOL == 0, SCHOOL < 20], ["NA", SCHOOL.astype(str)], NAMES)),
        {"cluster": "c", "missing": "drop", "method": "full-band"},
    ),
    "dropped rows": (
        ROWS.assign(y=ROWS.y.mask((UNIFORM < 0.3) & (ROWS.a == 1)), a=ROWS.a.mask(NOISE > 2)),
        {"missing": "drop"},
    ),
}


@pytest.mark.parametrize("case", SOUND)
@pytest.mark.slow
def test_sound_data_gives_the_decision_that_it_gives_in_memory(case, tmp_path, monkeypatch):
    monkeypatch.setattr("cspi.tasks.partitioned.partitions.PARTITION_ROWS", 1_000)
    monkeypatch.setattr("cspi.tasks.partitioned.dataset.GROUP_ROWS", 400)
    frame, settings = SOUND[case]
    _, decision = compare(write_parts(frame, tmp_path), **settings)
    assert decision is not None


@pytest.mark.slow
def test_capped_fits_draw_the_rows_that_they_draw_in_memory(tmp_path, monkeypatch):
    capped = replace(find_learner("linear"), enough_rows=150)
    monkeypatch.setattr("cspi.pipeline.find_learner", lambda _: capped)
    monkeypatch.setattr(fitting, "find_learner", lambda _: capped)
    monkeypatch.setattr("cspi.estimation.guard_sums._ROWS_FOR_USUAL_VALUE", 100)
    _, decision = compare(write_parts(ROWS.assign(y=ROWS.y.round()), tmp_path))
    assert decision.adopted


@pytest.mark.slow
def test_folder_names_are_columns_and_a_window_may_empty_a_partition(tmp_path):
    day = np.repeat(["2024-01-01", "2024-01-02"], 1_500)
    ROWS.assign(day=day).to_parquet(tmp_path, partition_cols=["day", "a"], index=False)
    checked, _ = compare(tmp_path, time_column="day", since="2024-01-02")
    assert checked.summary.rows_used == 1_500


def test_a_large_file_is_cut_and_missing_values_keep_their_row(tmp_path, monkeypatch):
    monkeypatch.setattr("cspi.tasks.partitioned.partitions.PARTITION_ROWS", 500)
    frame = ROWS.head(1_200).copy()
    frame.loc[[700, 701, 1_150], "y"] = np.nan
    frame.to_parquet(tmp_path / "big.parquet", row_group_size=900)
    checked, _ = compare(tmp_path / "*.parquet")
    places = [f"{row} of big.parquet" for row in (701, 702, 1151)]
    assert f"missing in 3 rows (rows {', '.join(places)})" in stops(checked)
    fault = checked.findings[0]
    assert (fault.code, fault.numbers["rows"]["first"]) == ("missing", places)
    failed = [entry["result"] for entry in checked.result["results"] if not entry["success"]]
    assert (failed[0]["unexpected_count"], failed[0]["partitions"]) == (3, 3)


BROKEN = {
    "a hard cutoff": (ROWS.assign(a=ROWS.s > 0).sort_values("s"), {}, "hard cutoff"),
    "one arm": (ROWS.assign(a=1), {}, "no control rows"),
    "unknown labels": (ROWS.assign(a=np.repeat(["A", "B"], 1_500)), {}, "Say which"),
    "no arm in any row": (ROWS.assign(a=None), {"missing": "drop"}, "No rows are left"),
    "a wrong propensity": (ROWS.sort_values("a"), {"propensity": 0.5}, "says that 50"),
    "a leak": (ROWS.assign(x=ROWS.y * 2), {}, "gives away"),
    "arms that differ by file": (
        ROWS.assign(x=np.repeat([0, 1], 1_500), a=np.repeat([0.2, 0.8], 1_500) > UNIFORM),
        {},
        "predicts treatment",
    ),
    "three treated rows": (ROWS.assign(a=ROWS.index % 1_000 == 0), {}, "3 treated rows"),
    "ids that come again in another file": (
        ROWS.assign(id=ROWS.index % 1_500),
        {"unit_id": "id"},
        "repeated in 3,000 rows",
    ),
    "an export stacked twice": (ROWS.iloc[np.arange(3_000) % 1_500], {}, "an exact copy"),
    "a word for a number": (ROWS.assign(y=["1", "2", "many"] * 1_000), {}, "not a number"),
}


@pytest.mark.parametrize("case", BROKEN)
@pytest.mark.slow
def test_a_fault_stops_the_review_as_it_does_in_memory(case, tmp_path, monkeypatch):
    monkeypatch.setattr("cspi.tasks.partitioned.dataset.GROUP_ROWS", 1_000)
    monkeypatch.setattr(health, "SAMPLE_ROWS", 1_000)
    frame, settings, words = BROKEN[case]
    checked, decision = compare(write_parts(frame, tmp_path, files=2), **settings)
    assert decision is None
    assert words in stops(checked)


@pytest.mark.slow
def test_one_wild_outcome_is_found_though_the_sample_is_small(tmp_path, monkeypatch):
    monkeypatch.setattr(health, "SAMPLE_ROWS", 200)
    frame = ROWS.assign(y=ROWS.y.mask(ROWS.index == 2_000, 1e4))
    _, decision = compare(write_parts(frame, tmp_path, files=2))
    assert any("row 501 of part-1.parquet" in warning for warning in decision.warnings)


@pytest.mark.parametrize(("labels", "warnings"), [({}, 1), ({"treated": 1}, 0)])
@pytest.mark.slow
def test_a_flag_named_for_the_controls_warns_unless_the_arms_are_named(labels, warnings, tmp_path):
    data = write_parts(ROWS.rename(columns={"a": "holdout"}), tmp_path, files=1)
    _, decision = recompute(config_for(data, treatment="holdout", method="full-band", **labels))
    assert sum("wrong sign" in warning for warning in decision.warnings) == warnings


def test_a_cluster_in_two_files_is_refused(tmp_path):
    data = write_parts(ROWS.assign(c=(ROWS.index + 10) // 50), tmp_path, files=2)
    checked, decision = recompute(config_for(data, cluster="c"))
    assert decision is None
    assert '"30" in part-0.parquet and part-1.parquet' in stops(checked)


@pytest.mark.slow
def test_the_hash_follows_the_values_and_not_the_place(tmp_path):
    one_arm = ROWS.head(20).assign(a=1)
    frames = {"here": one_arm, "there": one_arm, "edited": one_arm.replace(one_arm.x[19], 0.0)}
    here, there, edited = (
        recompute(config_for(write_parts(frame, tmp_path / name, files=2)))[0].summary.sha256
        for name, frame in frames.items()
    )
    assert here == there != edited


@pytest.mark.slow
def test_a_users_suite_runs_on_every_partition_unless_it_needs_all_rows(tmp_path):
    data, suite = write_parts(ROWS, tmp_path / "data", files=2), tmp_path / "suite.json"

    def expecting(kind, **settings):
        entry = {"type": f"expect_column_{kind}", "kwargs": {"column": "x", **settings}}
        suite.write_text(json.dumps({"expectations": [entry]}))
        return config_for(data, suite=str(suite))

    checked, _ = recompute(expecting("values_to_be_between", max_value=2))
    assert f"{(ROWS.x > 2).sum()} rows fail" in stops(checked)
    for kind, settings in [("values_to_be_unique", {}), ("mean_to_be_between", {"max_value": 1})]:
        with pytest.raises(InputError, match="no partition can check alone"):
            recompute(expecting(kind, **settings))


def test_files_that_cannot_be_stacked_are_refused(tmp_path):
    write_parts(ROWS, tmp_path, files=1)
    pd.DataFrame({"s": [1.0]}).to_parquet(tmp_path / "short.parquet")
    with pytest.raises(InputError, match=r'short\.parquet has no column "a"'):
        recompute(config_for(tmp_path / "*.parquet"))
    (tmp_path / "notes.txt").write_text("not Parquet")
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        recompute(config_for(tmp_path))


@pytest.mark.slow
def test_copied_rows_are_found_when_every_unit_id_is_blank(tmp_path):
    copied = pd.concat([ROWS[:1_000]] * 3).assign(id=np.nan)
    checked, _ = compare(write_parts(copied, tmp_path), unit_id="id")
    assert "exact copy" in stops(checked)


@pytest.mark.parametrize("setting", [{"decimal": ","}, {"encoding": "cp1252"}])
def test_a_setting_for_text_is_refused_and_not_ignored(tmp_path, setting):
    ROWS.to_parquet(tmp_path / "part.parquet")
    with pytest.raises(InputError, match=f"setting {next(iter(setting))}"):
        recompute(config_for(tmp_path, **setting))


@pytest.mark.slow
def test_files_of_single_and_double_precision_agree_on_a_round_score(tmp_path):
    tenths = ROWS.assign(s=ROWS.s.round(1))
    tenths[::2].astype({"s": "float32"}).to_parquet(tmp_path / "a.parquet")
    tenths[1::2].to_parquet(tmp_path / "b.parquet")
    _, decision = compare(tmp_path, baseline=0.7)
    assert decision.baseline_share == pytest.approx((tenths.s >= 0.7).mean())


@pytest.mark.parametrize("whole_units", [False, True])
@pytest.mark.slow
def test_a_new_exact_check_runs_on_both_backends(whole_units, tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Events(exact.ExactCheck):
        by_unit = whole_units
        events: int
        units: int

        @classmethod
        def of(cls, part):
            rows = part.experiment
            return cls(
                int((rows.outcome > 0).sum()), whole_units and rows.origin.unit_ids.nunique()
            )

        def judge(self, whole):
            yield Finding("events", "pass", "Counted.", "counted", vars(self))

    monkeypatch.setattr(exact, "CHECKS", (*exact.CHECKS, Events))
    monkeypatch.setattr("cspi.tasks.partitioned.dataset.GROUP_ROWS", 400)
    config = config_for(write_parts(ROWS.assign(id=ROWS.index % 1_400), tmp_path), unit_id="id")
    for findings in (recompute(config)[0].findings, in_memory(config)[1]):
        (numbers,) = [finding.numbers for finding in findings if finding.check == "events"]
        assert numbers == {"events": (ROWS.y > 0).sum(), "units": 1_400 * whole_units}


@pytest.mark.slow
def test_rows_without_an_id_are_checked_for_copies_beside_rows_with_one(tmp_path):
    copied = pd.concat([ROWS[:1_000]] * 2).assign(id=None)
    frame = pd.concat([copied, ROWS[1_000:2_000].assign(id=list(map(str, range(1_000))))])
    checked, _ = compare(write_parts(frame, tmp_path), unit_id="id")
    assert checks(checked.findings, "stop") == {"copied rows"}


def test_labels_are_counted_exactly_however_many_rows_hold_them():
    schema = pa.schema({"s": pa.float64(), "a": pa.string(), "y": pa.string()})
    counts = {"a": Counter(A=7_000_001, B=3), "y": Counter({"1": 7_000_000, "many": 4})}
    arms, outcome = vocabulary_of(
        Columns(score="s", treatment="a", outcome="y"), schema, Labels(counts), {}
    ).faults
    assert '"A" (n = 7,000,001), "B" (n = 3)' in str(arms)
    assert 'is not a number in 4 rows, such as "many"' in str(outcome)


@pytest.mark.parametrize(("point", "comma"), [".,", ",."])
def test_one_column_of_text_shows_the_decimal_mark_of_the_others(point, comma):
    cells = {"s": f"0{point}5", "y": f"1{comma}250", "x": f"1{point}250", "a": "1"}
    known = vocabulary_of(
        Columns(score="s", treatment="a", outcome="y", covariates=["x"]),
        pa.schema(dict.fromkeys(cells, pa.string())),
        Labels({name: Counter([cell]) for name, cell in cells.items()}),
        {},
    )
    assert (known.numbers["y"].item(), known.covariates["x"].item()) == (1250, 1.25)
