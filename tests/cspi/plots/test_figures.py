import io
import subprocess
import sys
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest

import cspi
from cspi import plots
from tests.cspi.test_menus import QUICK, experiment
from tests.support.records import Page, decide

PLOTS = (plots.gain_curve, plots.gain_curves, plots.selection, plots.effect_by_band)


@pytest.fixture(scope="module")
def adopted():
    return decide()


def _lines(axes):
    return {line.get_label(): line for line in axes.lines}


def test_the_curve_runs_from_no_one_to_everyone_with_both_ends_named(adopted):
    (axes,) = plots.gain_curve(adopted).axes
    shares, gain = _lines(axes)["Estimate"].get_data()
    assert (shares[0], shares[-1]) == pytest.approx((0, 1))
    assert np.interp(adopted.curve.treated_share, shares, gain) == pytest.approx(adopted.curve.gain)
    named = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels(True)}
    assert (named["none"], named["all"]) == pytest.approx((0, 1))
    assert named[str(adopted.cutoff)] == adopted.treated_share


def test_passed_and_failed_bounds_differ_from_each_other_and_from_estimates_by_shape():
    decision = decide(method="full-band")
    lines = _lines(plots.gain_curve(decision).axes[0])
    passed, failed = lines["Tested bound: passed"], lines["Tested bound: failed"]
    for line, wanted in ((passed, True), (failed, False)):
        bounds = [bound.lower_bound for bound in decision.tested if bound.passed == wanted]
        assert list(line.get_ydata()) == bounds
    shapes = [line.get_marker() for line in (passed, failed, lines["Proposed cutoff"])]
    assert len({*shapes, lines["Estimate"].get_marker()}) == 4


def test_a_method_without_a_test_shows_no_bound():
    lines = _lines(plots.gain_curve(decide(method="naive")).axes[0])
    assert "Estimate" in lines
    assert not [label for label in lines if "Tested" in label]


def test_the_selection_is_on_the_tune_side_and_the_bounds_on_the_test_side(adopted):
    tune, test = map(_lines, plots.selection(adopted).axes)
    assert len(tune["Selected"].get_xdata()) == len(adopted.tuning.selected)
    assert "Tested bound: passed" in test.keys() - tune.keys()


def test_a_method_that_does_not_split_has_no_selection_to_plot():
    with pytest.raises(cspi.InputError, match="full-band does not split"):
        plots.selection(decide(method="full-band"))


@pytest.mark.parametrize("plot", PLOTS)
def test_all_text_stays_inside_the_figure_even_with_long_names_and_large_numbers(plot):
    decision = decide(effect=lambda score: 4e6 * score - 2e6, cutoffs=[0.123456789012, 0.5, "all"])
    figure = plot(replace(decision, score_name="probability_of_leaving_in_the_next_ninety_days"))
    figure.savefig(io.BytesIO(), format="png")
    left, bottom, right, top = figure.get_tightbbox().extents
    assert min(left, bottom, figure.get_figwidth() - right, figure.get_figheight() - top) >= 0


def test_names_that_look_like_formulas_are_drawn_as_they_are(adopted):
    odd = replace(adopted, score_name=r"$\nope{$ é")
    figures = [plots.gain_curve(odd), plots.effect_by_band(odd)]
    for figure in (*figures, plots.comparison({r"_$\nope{$ é": odd})):
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg := io.StringIO(), format="svg")
        assert r"$\nope{$ é</text>" in svg.getvalue()


def test_each_score_and_arm_has_its_own_bounds_and_only_todays_curve_meets_the_baseline():
    rows = experiment(challengers=["new"])
    decision = cspi.improve(rows, baseline=0.123, baseline_arm="call", method="full-band", **QUICK)
    for axes, curve in zip(decision.plot().axes, decision.curves, strict=True):
        lines, whose = _lines(axes), (curve.score, curve.arm)
        assert len(lines["Estimate"].get_xdata()) == len(curve.gain) + (whose == ("old", "call"))
        assert ("Proposed cutoff" in lines) == (whose == ("new", "mail"))
        drawn = {y for name, line in lines.items() if "Tested" in name for y in line.get_ydata()}
        inner = [bound for bound in decision.tested if np.isfinite(bound.cutoff)]
        assert {(b.score, b.arm) for b in inner if b.lower_bound in drawn} == {whose}


def test_a_notebook_shows_short_tables_and_pictures(adopted):
    doubted = replace(adopted, doubts=("<script>",))
    decision, curve = Page(doubted._repr_html_()), Page(adopted.curve._repr_html_())
    assert f"Decision ADOPT, with doubts Treat {adopted.rule}" in decision.text
    assert "Doubt <script>" in decision.text
    assert max(decision.tags.count("tr"), curve.tags.count("tr")) <= 12 < len(adopted.curve.gain)
    assert str(adopted.curve.cutoffs[adopted.curve.gain.argmax()]) in curve.text.split()
    for result in (adopted, adopted.curve):
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_plotting_changes_no_setting_and_leaves_pyplot_alone(pytestconfig):
    script = """
import sys, matplotlib
before = matplotlib.rcParams.copy()
from cspi import plots
from tests.support.records import decide
decision = decide(rows=500)
for plot in (plots.gain_curve, plots.selection, plots.effect_by_band):
    plot(decision)
assert dict.__eq__(matplotlib.rcParams, before) and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=pytestconfig.rootpath, check=True)
