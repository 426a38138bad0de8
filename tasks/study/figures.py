"""The paper's three figures, and one of the hard worlds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cspi.inference.safety import SafetyTest
from cspi.study.example import GAMMA, Example

_COLOURS = {
    "full-band": "#0072B2",
    "cspi-mt": "#009E73",
    "cspi": "#E69F00",
    "hcpi-t": "#CC79A7",
    "hcpi-finite": "#56B4E9",
    "naive": "#D55E00",
    "oracle": "#555555",
}
_ERRORS = 2  # Bars span this many Monte Carlo errors either way.


def draw_results(results: pd.DataFrame) -> dict[str, Figure]:
    """Each figure that these results have rows for, by file name."""
    null, dgp3 = results["null"], results["world"] == "dgp3"
    parts = {
        "figure-2-power": (_draw_power, results[~null]),
        "figure-3-harm": (_draw_harm, results[dgp3]),
        "hard-worlds": (_draw_hard, results[null & ~dgp3 & (results["method"] != "naive")]),
    }
    return {name: draw(rows) for name, (draw, rows) in parts.items() if len(rows)}


def draw_example(example: Example) -> Figure:
    figure, (first, added, tested) = _panels(1, 3, (11, 3.9), sharey=True)
    cutoffs = np.clip(example.world.cutoffs, -2, 2)
    for axes in (first, added):
        axes.fill_between(
            cutoffs, example.tune_bound, example.tune_gain, color="0.9", label="forecast margin"
        )
    gains = (example.tune_gain, example.tune_gain, example.test_gain)
    for axes, gain in zip((first, added, tested), gains, strict=True):
        axes.plot(cutoffs, gain, color="0.2", label="estimated gain")
        axes.plot(cutoffs, example.world.truth[0], ":", color="0.2", label="true gain")
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.set_xlabel("cutoff")

    def mark(axes: Axes, gain: Any, test: SafetyTest, method: str, count: int | None) -> None:
        at, bounds = test.tested[:count], test.lower_bounds[0, :count]
        style: dict[str, Any] = {
            "color": _COLOURS[method],
            "linewidth": 3 if method == "cspi" else 1,
        }
        axes.vlines(cutoffs[at], bounds, gain[at], **style)
        axes.plot(cutoffs[at], bounds, "_", markersize=9, label=f"{method}: lower bound", **style)

    mark(first, example.tune_gain, example.single.forecast, "cspi", None)
    mark(first, example.tune_gain, example.multiple.forecast, "cspi-mt", 1)
    mark(added, example.tune_gain, example.multiple.forecast, "cspi-mt", None)
    mark(tested, example.test_gain, example.single.test, "cspi", None)
    mark(tested, example.test_gain, example.multiple.test, "cspi-mt", None)
    first.set(title="Tune side: each method's first cutoff", ylabel="gain over the baseline")
    added.set_title("Tune side: cspi-mt adds better ones")
    tested.set_title("Test side: a bound above zero passes")
    return _finish(figure, f"{example.world.name}, replicate {example.number}, γ = {GAMMA}")


def _draw_power(results: pd.DataFrame) -> Figure:
    worlds = results["world"].unique()
    figure, panels = _panels(2, len(worlds), (max(3.4 * len(worlds), 8), 6.6), sharex=True)
    for column, world in enumerate(worlds):
        passes, gains = panels[column], panels[len(worlds) + column]
        for axes, measure in ((passes, "pass_rate"), (gains, "gain")):
            _lines(axes, results[results["world"] == world], measure)
        passes.set(title=world, ylim=(-0.03, 1.03))
        gains.set_xlabel("γ")
    panels[0].set_ylabel("pass rate")
    panels[len(worlds)].set_ylabel("expected gain")
    return _finish(figure, "Where a better cutoff exists")


def _draw_harm(results: pd.DataFrame) -> Figure:
    figure, (everything, close) = _panels(1, 2, (9, 4.6))
    _lines(everything, results, "harm_rate")
    _lines(close, results[results["method"] != "naive"], "harm_rate")
    top = results["gamma"].max()
    for axes, title in ((everything, "Every method"), (close, "Those with a guarantee")):
        axes.plot([0, top], [0, top], color="black", linewidth=0.8, label="harm rate = γ")
        axes.set(title=title, xlabel="γ", ylabel="harm rate")
        axes.locator_params(nbins=5)
    return _finish(figure, "dgp3: every change is worse than the baseline")


def _draw_hard(results: pd.DataFrame) -> Figure:
    gammas, worlds = results["gamma"].unique(), list(results["world"].unique())
    size = (max(3.3 * len(gammas) + 1.5, 8), 0.45 * len(worlds) + 2)
    figure, panels = _panels(1, len(gammas), size, sharey=True)
    methods = list(results["method"].unique())
    for axes, gamma in zip(panels, gammas, strict=True):
        axes.axvspan(0, gamma, color="0.9", label="harm rate at most γ")
        for rows, style in _series(results[results["gamma"] == gamma]):
            offset = 0.7 * ((methods.index(rows["method"].iloc[0]) + 0.5) / len(methods) - 0.5)
            height = np.array([worlds.index(world) + offset for world in rows["world"]])
            errors = _ERRORS * rows["harm_rate_se"]
            style["linestyle"] = ""
            axes.errorbar(rows["harm_rate"], height, xerr=errors, **style)
        axes.set(title=f"γ = {gamma}", xlabel="harm rate")
        axes.set_yticks(np.arange(len(worlds) - 1) + 0.5, minor=True)
        axes.tick_params(axis="y", which="both", length=0)
        axes.grid(axis="y", which="minor", color="0.8", linewidth=0.5)
    panels[0].set_yticks(range(len(worlds)), worlds)
    panels[0].set_ylim(len(worlds) - 0.5, -0.5)
    return _finish(figure, "Hard worlds: no change helps, so any adoption is harm")


def _lines(axes: Axes, results: pd.DataFrame, measure: str) -> None:
    for rows, style in _series(results):
        axes.errorbar(rows["gamma"], rows[measure], _ERRORS * rows[f"{measure}_se"], **style)


def _series(results: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Each method's rows and style: solid with the guard, hollow and dashed without."""
    for (method, guard), rows in results.groupby(["method", "guard"], sort=False):
        colour = _COLOURS[str(method)]
        style = {
            "label": f"{method}, guarded" if guard else method,
            "color": colour,
            "linestyle": "-" if guard else "--",
            "linewidth": 1.1,
            "marker": "o",
            "markersize": 4,
            "markerfacecolor": colour if guard else "white",
        }
        yield rows, style


def _panels(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, layout="constrained")
    figure.subplots(rows, columns, **shared)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _finish(figure: Figure, title: str) -> Figure:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.suptitle(title)
    return figure
