"""Strata, other shapes of table and richer questions, partitioned against in memory."""

import numpy as np
import pandas as pd
import pytest

from cspi import InputError, Rule, pipeline
from cspi.health import messages
from cspi.tasks.partitioned import posing
from cspi.tasks.partitioned.dataset import open_dataset
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.review.backends import Partitioned
from cspi.tasks.review.in_memory import check_rows, read_rows
from cspi.tasks.review.reproduction import recompute
from tests.support.partitioned import compare, config_for, in_memory, rows, stops, write_parts

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(2)
ROWS = rows(2_400)
COUNT, PLACE = len(ROWS), np.arange(len(ROWS))
NOISE, UNIFORM, SHUFFLED = RNG.normal(size=COUNT), RNG.random(COUNT), RNG.permutation(COUNT)
SITE = RNG.integers(4, size=COUNT)
SITES = ROWS.assign(site=SITE, a=UNIFORM < 0.2 + 0.15 * SITE).eval("y = a * s + x + site + @NOISE")
PAIRS = ROWS.assign(site=PLACE // 2, a=(PLACE + SITE[PLACE // 2]) % 2).eval("y = a * s + @NOISE")
ARM = np.array(["none", "mail", "call"])[RNG.integers(3, size=COUNT)]
ARMS = ROWS.assign(a=ARM, y=(ARM == "mail") * ROWS.s + (ARM == "call") * ROWS.x + NOISE)
THREE = {"treated": ["mail", "call"], "control": "none"}
TIERS = pd.cut(ROWS.s, 4, labels=["tin", "bronze", "silver", "gold"])
DAYS = pd.Timestamp("2024-02-01") + pd.to_timedelta((ROWS.s * 20).round().to_numpy(), "D")
STRATA = {"strata": ["site"]}
ORDERS = ROWS.assign(id=PLACE, t=np.where(SITE, "old", "new")).iloc[PLACE.repeat(1 + SITE % 2)]
ORDERS = ORDERS.assign(y=ORDERS.y + RNG.normal(size=len(ORDERS)))
CELLS = pd.DataFrame({"s": PLACE[:60] // 2, "a": PLACE[:60] % 2, "n": 40 + SITE[:60], "x": 0.0})
CELLS = CELLS.assign(y=RNG.binomial(CELLS.n, 0.2 + CELLS.a * CELLS.s / 60))


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    monkeypatch.setattr("cspi.tasks.partitioned.dataset.GROUP_ROWS", 900)


def by_unit(frame, folder):
    for half, own in frame.groupby(frame.id >= COUNT // 2):
        own.to_parquet(folder / f"{int(half)}.parquet", index=False)
    return folder


AGREEING = {
    "sites in every file, one of them with one arm, and a file of one row": (
        SITES.assign(site=SITES.site.mask((PLACE < 60) & (SITES.s > 1), 9)).eval(
            "a = a | (site == 9)"
        ),
        STRATA | {"baseline": 0.5},
    ),
    "sites by file, one called NA, with clusters and weights": (
        SITES.assign(site=np.repeat(["NA", "DE", "FR"], 800), c=PLACE // 4, w=0.5 + NOISE**2),
        STRATA | {"cluster": "c", "weight": "w", "method": "full-band"},
    ),
    "pairs spread over the files, with a guardrail": (
        PAIRS.assign(g=UNIFORM).iloc[SHUFFLED],
        STRATA | {"guardrails": [{"name": "g", "margin": 0.5}]},
    ),
    "pairs of clusters beside a large stratum": (
        PAIRS.assign(c=PLACE // 4, a=PLACE // 4 % 2, site=np.minimum((PLACE + 4) // 8, 250)),
        STRATA | {"cluster": "c"},
    ),
    "blanks that mean zero, and a percentile as the cap": (
        ROWS.assign(y=np.exp(ROWS.y).where(UNIFORM < 0.6)).sort_values("y"),
        {"missing": "zero", "cap": "97.5%", "method": "full-band"},
    ),
    "a number as the cap, and a time column": (
        ROWS.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(PLACE // 100, "D")),
        {"cap": 2, "time_column": "day", "method": "full-band"},
    ),
    "challengers, one with a gap": (
        ROWS.assign(new=NOISE, v3=ROWS.s + UNIFORM, a=ROWS.a.mask(NOISE > 1.7, 1)),
        {"challengers": ["new", "v3"], "baseline": 1.0, "method": "full-band"},
    ),
    "one arm a file, with costs and chances by arm, and an arm that is dropped": (
        ARMS.assign(a=ARMS.a.mask(UNIFORM < 0.1, "visit"), k=UNIFORM / 9).sort_values("a"),
        THREE
        | {"cost": {"mail": 0.1, "call": "k"}, "baseline": 1.0, "baseline_arm": "call"}
        | {"propensity": {"none": 0.3, "mail": 0.3, "call": 0.3}},
    ),
    "numbered arms with fitted chances, one absent from low scores": (
        ARMS.assign(a=pd.factorize(ARMS.a.mask((ARMS.s < -1.5) & (ARM == "call"), "none"))[0] * 5),
        {"treated": [5, 10], "control": 0, "propensity": "fit", "method": "full-band"},
    ),
    "a rule on another score as the baseline": (
        ROWS.assign(old=NOISE),
        {"challengers": ["old"], "baseline": Rule(score="old", cutoff=0.3), "method": "cspi"},
    ),
    "a learnt score alone, with trees and text": (
        ROWS.assign(t=np.repeat(["a", "b", "c", "d"], 600), x=ROWS.x.mask(UNIFORM < 0.1)),
        {"learn_score": True, "score": None, "covariates": ["s", "x", "t"], "folds": 2}
        | {"learner": "lightgbm", "method": "full-band"},
    ),
    "a learnt score with arms, a challenger, sites and given predictions": (
        ARMS.assign(new=UNIFORM, site=SITE, p=0.0, q=ARMS.s, r=ARMS.x).sort_values("a"),
        THREE | STRATA | {"learn_score": True, "challengers": ["new"], "predictions": list("pqr")},
    ),
    "a learnt score with pairs spread over the files": (
        PAIRS.iloc[SHUFFLED],
        STRATA | {"learn_score": True},
    ),
    "ordered categories as the score, a few to a file, and dates in text as its challenger": (
        ROWS.assign(s=TIERS, new=DAYS.strftime("%d/%m/%Y")).sort_values("s"),
        {"baseline": "gold", "challengers": ["new"], "learn_score": True, "method": "full-band"},
    ),
    "dates as the score, with a gap": (
        ROWS.assign(s=DAYS, a=ROWS.a.mask(ROWS.s > 1.5, 1)),
        {"baseline": "2024-03-01", "method": "full-band"},
    ),
    "text as the score, with its levels": (
        ROWS.assign(s=TIERS.astype(str)).sort_values("s"),
        {"levels": list(TIERS.cat.categories), "method": "full-band"},
    ),
    "trials": (CELLS, {"trials": "n", "method": "full-band"}),
    "counts, some of none, beside a dropped arm": (
        ARMS.head(900).assign(n=SITE[:900]),
        {"count": "n", "treated": "mail", "control": "none", "cap": "99%"},
    ),
}


@pytest.mark.parametrize("case", AGREEING)
def test_a_design_gives_the_decision_that_it_gives_in_memory(case, tmp_path):
    frame, settings = AGREEING[case]
    if "one row" in case:
        frame.tail(1).to_parquet(tmp_path / "single.parquet", index=False)
    checked, decision = compare(write_parts(frame, tmp_path), **settings)
    assert decision is not None, stops(checked)


def test_a_learnt_rule_can_be_the_baseline(tmp_path):
    data = write_parts(ROWS, tmp_path, files=2)
    _, first = recompute(config_for(data, learn_score=True, score=None, covariates=["s", "x"]))
    assert first.rule.learnt
    _, second = compare(data, baseline=first.rule, method="full-band")
    assert second.baseline_share == pytest.approx((first.assign(ROWS) == 1).mean())


def test_outcomes_on_the_test_side_never_change_the_learnt_score(tmp_path):
    def learnt(frame):
        config = config_for(write_parts(frame, tmp_path, files=2), **settings)
        return recompute(config)[1].rule.learnt.text

    settings = {"learn_score": True, "score": None, "covariates": ["s", "x"], **STRATA}
    before = learnt(SITES)
    problem = check_rows(read_rows(config_for(tmp_path, **settings)))[1]
    tested = np.isin(PLACE, pipeline.split_rows(problem)["test"].rows)
    assert learnt(SITES.assign(y=SITES.y + NOISE * tested)) == before
    assert learnt(SITES.assign(y=SITES.y + NOISE * ~tested)) != before


@pytest.mark.parametrize(("lean", "folds"), [(None, 2), (False, 3)])
def test_lean_fits_begin_at_the_same_total_of_rows(lean, folds, tmp_path, monkeypatch):
    monkeypatch.setattr("cspi.settings.LEAN_ROWS", COUNT)
    settings = {"learner": "lightgbm", "method": "full-band", "folds": 3, "lean": lean}
    data = write_parts(ROWS, tmp_path, files=2)
    compare(data, **settings)
    backend = Partitioned(config_for(data, **settings), Workers())
    options = backend.validate(backend.load())[1].whole.question.options
    assert (options.lean, options.folds) == (lean is None, folds)


def test_a_units_rows_are_combined_and_its_file_is_never_cut(tmp_path, monkeypatch):
    monkeypatch.setattr("cspi.tasks.partitioned.partitions.PARTITION_ROWS", 101)
    torn = ORDERS.assign(a=ORDERS.a.mask(ORDERS.id.duplicated() & (ORDERS.id % 50 == 0), 2))
    settings = {"unit_id": "id", "combine": "sum", "covariates": ["x", "t"], "cap": "99%"}
    checked, decision = compare(
        by_unit(torn, tmp_path), **settings, missing="drop", treated=1, control=0
    )
    assert "whose rows differ in arm" in " ".join(checked.summary.notes)
    assert any("units with no row are unseen" in warning for warning in decision.warnings)


def test_a_text_covariate_that_differs_inside_a_unit_is_refused(tmp_path):
    data = by_unit(ORDERS.assign(t=ORDERS.t.mask(ORDERS.id.duplicated(), "later")), tmp_path)
    checked, _ = compare(data, unit_id="id", combine="mean", covariates=["t"])
    assert '"t" differs between the rows of one unit' in stops(checked)


@pytest.mark.parametrize("stray", [{}, {"y": np.nan}, {"a": 2}])
def test_a_unit_in_two_files_is_refused_even_if_its_other_row_is_dropped(stray, tmp_path):
    ORDERS.head(1).assign(**stray).to_parquet(tmp_path / "late.parquet", index=False)
    settings = {"unit_id": "id", "combine": "sum", "missing": "drop", "treated": 1, "control": 0}
    checked, decision = recompute(config_for(by_unit(ORDERS, tmp_path), **settings))
    assert decision is None
    assert '"0" in 0.parquet and late.parquet' in stops(checked)
    assert "--whole" in stops(checked)


def test_a_file_of_counts_is_cut_by_its_units_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("cspi.tasks.partitioned.partitions.PARTITION_ROWS", 1_000)
    checked, _ = compare(write_parts(CELLS, tmp_path, files=1), trials="n")
    assert {"partitions": 3} in [finding.numbers for finding in checked.findings]
    with pytest.raises(InputError, match="adds up to 60,000,000 units"):
        recompute(config_for(write_parts(CELLS.assign(n=10**6), tmp_path), trials="n"))


def test_an_ordered_score_is_recorded_unless_the_files_disagree_on_its_order(tmp_path):
    data = write_parts(ROWS.assign(s=TIERS), tmp_path, files=1)
    assert open_dataset(Workers(), config_for(data)).config["levels"] == list(TIERS.cat.categories)
    turned = TIERS.cat.reorder_categories(TIERS.cat.categories[::-1])
    ROWS.assign(s=turned).to_parquet(tmp_path / "turned.parquet", index=False)
    with pytest.raises(InputError, match="in different orders"):
        open_dataset(Workers(), config_for(data))


def test_too_many_strata_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(posing, "MAX_STRATA", 1_000)
    checked, _ = recompute(config_for(write_parts(PAIRS, tmp_path, files=1), **STRATA))
    assert "1,200 strata" in stops(checked)
    assert "--whole" in stops(checked)


def test_a_cap_below_every_outcome_is_refused(tmp_path):
    checked, _ = recompute(config_for(write_parts(ROWS, tmp_path, files=2), cap=-99))
    assert stops(checked) == " ".join(messages(in_memory(config_for(tmp_path, cap=-99))[1], "stop"))


def test_two_spellings_of_a_stratum_in_different_files_are_noticed(tmp_path):
    frame = ROWS.assign(site=np.repeat(["New York", "new-york"], COUNT // 2))
    _, decision = compare(write_parts(frame, tmp_path, files=2), **STRATA, method="full-band")
    assert any("count as different labels" in warning for warning in decision.warnings)
