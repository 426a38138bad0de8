"""Today's public names and flags include the release's. `test_home.py` has the JSON keys."""

from functools import reduce

import pytest
from matplotlib.figure import Figure

import cspi
from tests.release.programs import surface
from tests.support.release import run_program


@pytest.fixture(scope="module")
def released(release):
    return run_program(surface.describe, release=release)


@pytest.fixture(scope="module")
def examples():
    return surface.examples()


def broken(released, today, still_works):
    """What is gone, takes less than it did, or asks for more."""
    for owner, before in released.items():
        if (now := today.get(owner)) is None:
            yield f"{owner} is gone"
            continue
        for name, old in before.items():
            if name not in now or not still_works(old, now[name]):
                yield f"{owner}: {name} was {old}, and is {now.get(name, 'gone')}"
        added = now.keys() - before.keys()
        yield from (f"{owner} now requires {name}" for name in added if now[name]["required"])


def test_every_call_takes_what_it_took_with_the_same_defaults(released):
    def still_works(old, new):
        return (
            old["position"] in (None, new["position"])
            and old["by_name"] <= new["by_name"]
            and (old["required"] or old["default"] == new["default"])
        )

    assert {"cspi.Experiment.from_frame", "flow cspi-review"} <= released["calls"].keys()
    assert list(broken(released["calls"], surface.calls(), still_works)) == []


def test_every_command_takes_the_flags_that_it_took(released):
    def still_works(old, new):
        return (
            old["required"] >= new["required"]
            and old["repeats"] <= new["repeats"]
            and (old["switch"], old["default"]) == (new["switch"], new["default"])
            and new["type"] in (old["type"], "String")
            and (not new["choices"] or set(old["choices"]) <= set(new["choices"]))
        )

    assert "--override" in released["commands"]["cspi rollout promote"]
    today = run_program(surface.commands)  # The command may change its process's settings.
    assert list(broken(released["commands"], today, still_works)) == []


def test_every_result_has_the_attributes_that_it_had(released, examples):
    def step(value, name):
        return value[0] if name == "0" else getattr(value, name)

    deepest = {"decision.tested.0.guardrails.0.margin", "decision.tuning.trace.0.slack"}
    assert deepest | {"decision.left_out.0.reason"} <= set(released["attributes"])
    for path in released["attributes"]:
        first, *names = path.split(".")
        reduce(step, names, examples[first])


def test_asdict_and_replace_find_the_fields_that_they_found(released):
    today = surface.dataclass_fields()
    for name, fields in released["dataclass_fields"].items():
        assert set(fields) <= set(today[name]), name


def test_the_methods_and_plots_of_results_answer_as_they_did(examples):
    decision, plan = examples["decision"], examples["plan"]
    assert decision.treats([decision.cutoff - 0.01, decision.cutoff]).tolist() == [False, True]
    assert {"cutoff", "gain", "se", "treated_share"} <= set(decision.curve.to_frame())
    ranges = {f"{name}{end}" for name in ("chance", "gain") for end in ("", "_low", "_high")}
    assert {"rows", *ranges} <= set(plan.to_frame())
    assert len(examples["experiment"]) == len(examples["experiment"].score)
    assert isinstance(examples["error"], ValueError)
    for plot in (cspi.plots.gain_curve, cspi.plots.selection, cspi.plots.effect_by_band):
        assert isinstance(plot(decision), Figure)
    assert isinstance(cspi.plots.comparison({"one": decision, "two": decision}), Figure)
