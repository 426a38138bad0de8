"""The checked settings of a review. Nothing heavy is imported, so a mistake is told at once."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cspi.data.columns import Columns
from cspi.declaration import settings_of
from cspi.errors import InputError, Problems
from cspi.policy.cutoffs import Scale, placed, read_cutoff, stored_cutoff
from cspi.settings import GAMMA, USUAL_CUTOFFS, Goal, Guardrail, Options, Settings
from cspi.tasks.config.sections import RolloutRules, Schedule, read_rules, read_schedule
from cspi.tasks.config.table import SETTINGS, unknown_keys
from cspi.tasks.tables import Source, redact
from cspi.text import fold, quote, tidy

if TYPE_CHECKING:
    from cspi.policy.rule import Rule

PRODUCTION = "production"

_TABLES = ("schedule", "rollout")
_POLICY_NAME = re.compile(r"\w([\w .-]{0,98}\w)?")
# Data whose columns may carry ordered categories: Parquet, Feather, a folder, or any ${NAME}.
_MAY_HOLD_AN_ORDER = re.compile(
    r"(?i)\.(parquet|pq|feather|arrow|ipc)|\$\{|^(?!.*://).*(^|/)[^./]*$"
)
_VARIABLE = re.compile(r"\$\{(\w+)\}")


class Config(Mapping[str, Any]):
    """A review's settings, under the keys of the config file.

    Read as a mapping it gives every setting, defaults included, as plain JSON with no password.
    That is the view that Prefect and MLflow store. It is not a dataclass because Prefect would
    store a dataclass's fields in clear. The [schedule] and [rollout] tables are not in that view:
    they are `schedule` and `rules`.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        given = settings._given if isinstance(settings, Config) else settings
        given = with_budget({key: value for key, value in given.items() if value is not None})
        self._given: dict[str, Any] = given
        problems = Problems(unknown_keys(given, [*SETTINGS, *_TABLES]))
        if misshapen := list(_shape_problems(given)):
            raise InputError(*problems, *misshapen)

        self.suite = Path(given["suite"]).expanduser().absolute() if "suite" in given else None
        self.policy: str = problems.attempt(_policy_name, given)
        self.follows_production = str(given["baseline"]).strip().lower() == PRODUCTION
        self.goal: Goal = problems.attempt(self._goal)
        self.options: Options = problems.attempt(Options, **self._part(Options))
        asked = self._part(Settings) | ({"baseline": "none"} if self.follows_production else {})
        self._asked: Settings = problems.attempt(
            Settings, **asked, goal=self.goal, options=self.options
        )
        self.source: Source = problems.attempt(self._source)
        self.schedule: Schedule | None = problems.attempt(self._schedule)
        self.rules: RolloutRules | None = problems.attempt(self._rules)
        guardrails = [guardrail.name for guardrail in (self.goal or Goal()).guardrails]
        time_column = given.get("time_column")
        self.columns = Columns(
            **self._part(Columns), guardrails=guardrails, time_column=time_column
        )
        problems += [*_infinite_cutoffs(given), *self.columns.setting_problems()]
        self._check_labels(asked, problems)
        if self._asked and not self._asked.cutoffs:
            scores = bool(self.columns.score) + len(self.columns.challengers)
            curves = scores * self.columns.treated_arms + self._asked.learn_score
            problems += self._asked.size_problems(curves * (USUAL_CUTOFFS - 2))
        problems.raise_any()

        self.gamma, self.method = self._asked.gamma, self._asked.method
        self.learner, self.seed = self._asked.learner, self._asked.seed
        self.cutoffs = self._asked.cutoffs
        self._stored = self._storable()

    @property
    def asked(self) -> Settings:
        """What the statistics are asked. It needs a baseline that has been looked up."""
        if self.follows_production:
            raise InputError(
                'Only a review can look up the baseline "production". Give the cutoff itself, '
                "which `cspi rollout status` shows."
            )
        return self._asked

    @property
    def baseline(self) -> float:
        if self.asked.baseline_rule or not self._scale:
            return self.asked.baseline
        return self._scale.read(self.asked.baseline, "baseline")

    @property
    def _scale(self) -> Scale | None:
        return Scale(tuple(map(tidy, self.columns.levels))) if self.columns.levels else None

    @property
    def baseline_rule(self) -> "Rule":
        from cspi.policy.rule import Rule  # It needs NumPy.

        below = self.goal.treat_below
        score, arm = self.columns.score or "", self.asked.baseline_arm
        return self.asked.baseline_rule or Rule(
            score=score, cutoff=self.baseline, arm=arm, treat_below=below, scale=self._scale
        )

    @property
    def required_schedule(self) -> Schedule:
        if self.schedule is None:
            raise InputError(
                "The config file needs a [schedule] table that says how many reviews share γ, such "
                'as reviews = 12, and when they run, such as cron = "0 6 1 * *".'
            )
        return self.schedule

    def changed(self, **settings: Any) -> "Config":
        """A copy with other values. None puts a setting back to its default."""
        return Config(self._given | settings)

    def with_columns(self, columns: Columns) -> "Config":
        """A copy that names the columns as the data spells them, with patterns expanded."""
        guardrails = [
            asdict(guardrail) | {"name": name}
            for guardrail, name in zip(self.goal.guardrails, columns.guardrails, strict=True)
        ]
        return self.changed(
            **{key: getattr(columns, key) for key in settings_of(Columns)}, guardrails=guardrails
        )

    def __getitem__(self, key: str) -> Any:
        return self._stored[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"Config({self._stored})"

    def _part(self, owner: type, **replaced: Any) -> dict[str, Any]:
        return {
            key: self._given[key] for key in settings_of(owner) if key in self._given
        } | replaced

    def _check_labels(self, asked: Mapping[str, Any], problems: Problems) -> None:
        """Judge cutoffs that are labels, unless only the data can say what the levels are."""
        data_may_say = not self._scale and _MAY_HOLD_AN_ORDER.search(str(self._given["data"]))
        # A schedule's budget is set on its baseline before any data is read.
        if data_may_say and "schedule" not in self._given:
            return
        named = [("A cutoff", text) for text in asked.get("cutoffs", ())]
        for name, text in [("baseline", asked["baseline"]), *named]:
            cutoff = problems.attempt(read_cutoff, text, name) if isinstance(text, str) else None
            if cutoff is not None and (self._scale or math.isnan(cutoff)):
                problems.attempt(placed, cutoff, self._scale, name)

    def _goal(self) -> Goal:
        guardrails = [_guardrail(table) for table in self._given.get("guardrails", ())]
        times = Counter(fold(guardrail.name) for guardrail in guardrails)
        if twice := [rail.name for rail in guardrails if times[fold(rail.name)] > 1]:
            raise InputError(f"The guardrail {quote(twice[0])} is named twice. Give it one margin.")
        return Goal(**self._part(Goal, guardrails=guardrails))

    def _source(self) -> Source:
        return Source(**self._part(Source, data=expanded(str(self._given["data"]), "data")))

    def _schedule(self) -> Schedule | None:
        if "schedule" not in self._given:
            return None
        schedule = read_schedule(self._given["schedule"])
        if schedule.window_days and "time_column" not in self._given:
            raise InputError("window_days in [schedule] needs a time_column.")
        return schedule

    def _rules(self) -> RolloutRules | None:
        return read_rules(self._given["rollout"]) if "rollout" in self._given else None

    def _storable(self) -> dict[str, Any]:
        data = str(self._given["data"])
        stored = {
            **{key: self._given.get(key, SETTINGS[key].default) for key in SETTINGS},
            **{key: getattr(self.columns, key) for key in settings_of(Columns)},
            **asdict(self.goal),
            **asdict(self._asked.options),
            "data": redact(data) if self.source.query else anchored(data, Path.cwd()),
            "policy": self.policy,
            "baseline": PRODUCTION if self.follows_production else stored_cutoff(self.baseline),
            "cutoffs": [stored_cutoff(cutoff) for cutoff in self.cutoffs or ()] or None,
            "learner": self.learner if isinstance(self.learner, str) else repr(self.learner),
            "suite": self.suite and str(self.suite),
        }
        unused = {
            key: None for key, it in SETTINGS.items() if it.added and stored[key] == it.default
        }
        return {key: _plain(value) for key, value in (stored | unused).items()}


def anchored(path: str, folder: Path) -> str:
    """A path that means the same from any working folder."""
    return path if path.startswith(("~", "${")) or "://" in path else str(folder / path)


def with_budget(settings: dict[str, Any]) -> dict[str, Any]:
    """Fix the budget at today's gamma, so that asking one review for another does not move it."""
    gamma, schedule = settings.get("gamma", Settings.gamma), settings.get("schedule")
    if not isinstance(schedule, Mapping):
        return settings
    sound = gamma if GAMMA.holds(gamma) else Settings.gamma  # A bad one is reported elsewhere.
    return settings | {"schedule": {"gamma": sound, **schedule}}


def _shape_problems(given: Mapping[str, Any]) -> Iterator[str]:
    """Settings that are missing or of the wrong type, without which no value can be judged."""
    for key, value in given.items():
        if key == "learner" or (key in ("data", "suite") and isinstance(value, Path)):
            continue  # Python callers may give an estimator or a Path.
        if key == "baseline" and (isinstance(value, date) or hasattr(value, "cutoff")):
            continue  # Or a date, or a Rule, as for a learnt score in production.
        if key in SETTINGS and not SETTINGS[key].kind.accepts(value):
            yield f"{key} is {redact(str(value))!r}; it must be {SETTINGS[key].kind.value[0]}."
    for key, declared in SETTINGS.items():
        needed = declared.required or (key == "score" and not given.get("learn_score"))
        if needed and key not in given:
            flag = "DATA" if key == "data" else f"--{key} {declared.placeholder}"
            yield f"{key} is missing. Give {flag}, or set it in the config file."


def _infinite_cutoffs(given: Mapping[str, Any]) -> Iterator[str]:
    """Refuse an infinite cutoff with treat_below: inf means no one, yet all scores are below it."""
    if not given.get("treat_below"):
        return
    for key, values in (("baseline", [given["baseline"]]), ("cutoffs", given.get("cutoffs", ()))):
        if any(map(_is_infinite, values)):
            yield (
                f"{key} cannot hold inf or -inf with treat_below, where either could be read both "
                "ways. Write none (treat no one) or all (treat everyone)."
            )


def _is_infinite(value: Any) -> bool:
    try:
        return math.isinf(float(value))
    except (TypeError, ValueError):
        return False


def _guardrail(table: object) -> Guardrail:
    if not isinstance(table, Mapping):
        raise InputError("Each guardrail must be a [[guardrails]] table with a name and a margin.")
    problems = unknown_keys(table, [field.name for field in fields(Guardrail)], " in a guardrail")
    if not isinstance(table.get("name"), str) or "margin" not in table:
        problems.append("Each guardrail needs a name (its column) and a margin.")
    if problems:
        raise InputError(*problems)
    return Guardrail(**table)


def _policy_name(given: Mapping[str, Any]) -> str:
    if "policy" not in given:
        words = re.findall(r"\w+", f"{given['outcome']} by {given.get('score', 'learnt score')}")
        return "-".join(words).lower()[:100].rstrip("-")
    return checked_policy_name(given["policy"])


def checked_policy_name(name: str) -> str:
    """The name is used in MLflow, Prefect and file names, so it is kept plain."""
    if not _POLICY_NAME.fullmatch(name):
        raise InputError(
            f"policy is {name!r}; it must be at most 100 letters, digits, spaces, dots, hyphens "
            "and underscores, and start and end with a letter or digit."
        )
    return name


def expanded(text: str, setting: str) -> str:
    """${NAME} stands for an environment variable, which keeps a password out of every file."""
    if unset := [name for name in _VARIABLE.findall(text) if name not in os.environ]:
        raise InputError(f"{setting} needs the environment variable {unset[0]}, which is not set.")
    return _VARIABLE.sub(lambda match: os.environ[match[1]], text)


def _plain(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, float):
        return float(value)
    return list(value) if isinstance(value, tuple) else value
