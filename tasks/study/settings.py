"""The checked settings of a study. Nothing heavy is imported, so a mistake is told at once."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cspi.declaration import problems_with
from cspi.errors import InputError
from cspi.policy.cutoffs import placed, read_cutoffs
from cspi.settings import METHOD_NAMES, Options, Settings
from cspi.text import did_you_mean

JOBS = "jobs"
WORLD_GROUPS = {
    "paper": ("dgp1", "dgp2", "dgp3"),
    "null": (
        *("no-effect", "rare", "revenue", "revenue-large", "small-arm", "few-treated"),
        *("middle-baseline", "heavy-weights", "clusters", "within-clusters", "confounded"),
        *("varying-propensity", "guardrail", "cost", "profit", "profit-even", "varying-cost"),
        *("gift", "discount", "deep-discount", "small-holdout"),
    ),
}
MENU_GROUPS = {
    "menus": ("challenger", "arms", "learnt-linear", "learnt-corner"),
    "null-menus": tuple(
        f"{kind}-{trap}"
        for kind in ("challenger", "arms", "learnt", "together")
        for trap in ("null", "revenue", "cost")
    ),
}
MENU_NAMES = (*MENU_GROUPS["menus"], *MENU_GROUPS["null-menus"])
SYNTHETIC_NAMES = (*WORLD_GROUPS["paper"], "conversion", "sales", *WORLD_GROUPS["null"])
STUDY_METHODS = (*METHOD_NAMES, "oracle")
GUARD_SETTINGS = {"both": (True, False), "on": (True,), "off": (False,)}
MAX_REPLICATES = 100_000
MAX_GAMMAS = 20
MAX_WORKERS = 256


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """The fields are the flags of `cspi study`. No worlds means all with one score and two arms."""

    worlds: Sequence[str] = ()
    jobs: str | None = None
    methods: Sequence[str] = STUDY_METHODS
    guard: str = "both"
    gammas: Sequence[float] = (0.01, 0.05, 0.1, 0.2)
    replicates: int = 500
    learner: str = "linear"
    cutoffs: Sequence[float | str] | None = None
    simulations: int = Options.simulations
    seed: int = 0
    out: str | None = None

    def __post_init__(self) -> None:
        if problems := list(self._problems()):
            raise InputError(*problems)

    @property
    def world_names(self) -> list[str]:
        named = [*(self.worlds or SYNTHETIC_NAMES), *([JOBS] if self.jobs else [])]
        return list(
            dict.fromkeys(
                one for name in named for one in (WORLD_GROUPS | MENU_GROUPS).get(name, [name])
            )
        )

    def _problems(self) -> Iterator[str]:
        yield from _unknown(
            "world", self.worlds, (*WORLD_GROUPS, *MENU_GROUPS, *SYNTHETIC_NAMES, *MENU_NAMES, JOBS)
        )
        yield from _unknown("method", self.methods, STUDY_METHODS)
        yield from _unknown("guard setting", [self.guard], GUARD_SETTINGS)
        if JOBS in self.worlds and not self.jobs:
            yield "The world jobs needs its data. Give --jobs FILE."
        if self.jobs and not Path(self.jobs).is_file():
            yield "--jobs must name a file: the JOBS experiment, behaghel.csv."
        if not self.methods:
            yield "methods is empty. Name at least one."
        if not 0 < len(self.gammas) <= MAX_GAMMAS:
            yield f"gammas must hold from 1 to {MAX_GAMMAS} values."
        for gamma in self.gammas:
            yield from problems_with(Settings, gamma=gamma)
        if not (isinstance(self.replicates, int) and 2 <= self.replicates <= MAX_REPLICATES):
            yield f"replicates is {self.replicates!r}; it must be from 2 to {MAX_REPLICATES:,}."
        yield from problems_with(Settings, learner=self.learner, seed=self.seed)
        yield from problems_with(Options, simulations=self.simulations)
        try:
            for cutoff in read_cutoffs(self.cutoffs) or ():
                placed(cutoff, None, "A cutoff")  # Every world's score is a number.
        except InputError as error:
            yield from error.problems


def _unknown(kind: str, names: Sequence[str], known: Collection[str]) -> Iterator[str]:
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known) or f"Choose from {', '.join(known)}."
            yield f"There is no {kind} {name!r}. {hint}"
