"""Partitioned reviews. Each is slow, so every method and design comes once, and not every pair."""

from importlib import import_module

from tests.release.programs.reviews import CASES, in_parts

CHOSEN = (
    "cspi-mt, weights, guardrails and a cost",
    "cspi, a propensity column, treating below",
    "full-band, a fitted propensity and text",
    "hcpi-t, clusters and a middle baseline",
    "hcpi-finite, a fitted propensity and text",
    "naive, clusters and a middle baseline",
    "trees, with everything",
    "no overlap at the top",
)


def under_the_release(folder):
    """These private names are the release's, and must not follow today's layout."""
    recompute = import_module("cspi.tasks.cluster.recomputing").recompute
    config = import_module("cspi.tasks.config").Config

    return {name: recompute(config(in_parts(CASES[name], folder)))[1] for name in CHOSEN}
