"""Move a cutoff on a score only when an experiment shows that it is safe.

The names here are the public interface. Everything else in the package may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cspi.errors import InputError

if TYPE_CHECKING:
    from cspi import plots
    from cspi.api import gain_curve, improve, plan
    from cspi.data.experiment import Experiment
    from cspi.planning.outlook import Plan
    from cspi.policy.rule import Rule
    from cspi.results import Curve, Decision
    from cspi.settings import Goal, Guardrail, Options

__all__ = [
    "Curve",
    "Decision",
    "Experiment",
    "Goal",
    "Guardrail",
    "InputError",
    "Options",
    "Plan",
    "Rule",
    "gain_curve",
    "improve",
    "plan",
    "plots",
]

# Imported on first use, so that the command line starts without NumPy and pandas.
_HOMES = {
    "Curve": "results",
    "Decision": "results",
    "Experiment": "data.experiment",
    "Goal": "settings",
    "Guardrail": "settings",
    "Options": "settings",
    "Plan": "planning.outlook",
    "Rule": "policy.rule",
    "gain_curve": "api",
    "improve": "api",
    "plan": "api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return import_module("cspi.plots")
        if name not in _HOMES:
            raise AttributeError(f"module 'cspi' has no attribute {name!r}")
        return getattr(import_module(f"cspi.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
