"""Every setting of a review. The config file's keys and the command's flags both come from here."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from enum import Enum

from cspi.text import did_you_mean


class Kind(Enum):
    """A setting's wording for errors, and the types that a config file may give it."""

    TEXT = ("text in quotes", (str,))
    NUMBER = ("a number", (int, float))
    WHOLE = ("a whole number", (int,))
    SWITCH = ("true or false", (bool,))
    LABEL = ("a label or a number", (str, int, float, bool))
    NUMBER_OR_TEXT = ("a number, or text in quotes", (int, float, str))
    MOMENT = ("a date such as 2024-01-31", (str, date))
    LIST = ("a list in square brackets", (list, tuple))
    GUARDRAILS = ("a list of [[guardrails]] tables", (list, tuple))

    def accepts(self, value: object) -> bool:
        types: tuple[type, ...] = self.value[1]
        return isinstance(value, types) and (bool in types or not isinstance(value, bool))


@dataclass(frozen=True)
class Setting:
    kind: Kind
    placeholder: str
    help: str


def _column(help: str) -> Setting:
    return Setting(Kind.TEXT, "COL", help)


def _switch(help: str) -> Setting:
    return Setting(Kind.SWITCH, "", help)


COLUMNS = {
    "score": _column("The score that the cutoff applies to."),
    "treatment": _column("The arm that each row was in."),
    "outcome": _column("What the policy should improve."),
    "covariates": Setting(Kind.LIST, "A,B,pre_*", "Columns known before treatment."),
    "treated": Setting(Kind.LABEL, "LABEL", "The treated arm's label."),
    "control": Setting(Kind.LABEL, "LABEL", "The control arm's label."),
    "propensity": Setting(
        Kind.NUMBER_OR_TEXT, "NUMBER|COL|fit", "The chance of treatment [the treated share]."
    ),
    "weight": _column("Sample weights."),
    "cluster": _column("Groups whose rows are not independent."),
    "unit_id": _column("Unit ids, to check for repeats."),
    "cost": Setting(Kind.NUMBER_OR_TEXT, "NUMBER|COL", "Cost of one treatment, in outcome units."),
    "predictions": Setting(Kind.LIST, "COL0,COL1", "Your own out-of-sample outcome predictions."),
    "missing": Setting(Kind.TEXT, "refuse|drop", "Rows that lack a needed value [refuse]."),
}
QUESTION = {
    "baseline": Setting(
        Kind.NUMBER_OR_TEXT, "none|all|NUMBER", "Today's cutoff; or production, once rolled out."
    ),
    "cutoffs": Setting(Kind.LIST, "30,40,all", "Candidates [about 50 quantiles and both ends]."),
    "gamma": Setting(Kind.NUMBER, "NUMBER", "Allowed chance of adopting a worse cutoff [0.05]."),
    "method": Setting(
        Kind.TEXT, "NAME", "cspi-mt (default), cspi, full-band, hcpi-t, hcpi-finite or naive."
    ),
    "learner": Setting(Kind.TEXT, "NAME", "lightgbm (default) or linear."),
    "seed": Setting(Kind.WHOLE, "N", "Decides the split, folds and simulations [0]."),
    "policy": Setting(Kind.TEXT, "NAME", "Groups reviews in MLflow [OUTCOME-by-SCORE]."),
    "suite": Setting(Kind.TEXT, "FILE", "A Great Expectations suite of your own, as JSON."),
}
GOAL = {
    "lower_is_better": _switch("The outcome is a loss, such as churn."),
    "treat_below": _switch("Treat scores at or below the cutoff."),
    "min_gain": Setting(Kind.NUMBER, "NUMBER", "The least gain per unit worth a change [0]."),
    "max_share": Setting(Kind.NUMBER, "SHARE", "The largest share that may be treated [1]."),
    "guardrails": Setting(
        Kind.GUARDRAILS,
        "COL:MARGIN[:lower]",
        "An outcome that may not worsen by more than MARGIN; add :lower if lower is better. "
        "May be repeated.",
    ),
}
OPTIONS = {
    "tune_share": Setting(Kind.NUMBER, "SHARE", "The share of units that selects cutoffs [0.2]."),
    "folds": Setting(Kind.WHOLE, "N", "Cross-fitting folds [5]."),
    "simulations": Setting(Kind.WHOLE, "N", "Draws behind a joint critical value [10000]."),
    "guard": _switch("The small-sample guard [on]."),
    "scale": Setting(Kind.NUMBER, "NUMBER", "The scale that hcpi-finite needs."),
}
SOURCE = {
    "data": Setting(Kind.TEXT, "DATA", "A file, a pattern, a Parquet folder or a database URL."),
    "query": Setting(Kind.TEXT, "SQL", "The query, when DATA is a database URL."),
    "sheet": Setting(Kind.TEXT, "NAME", "The sheet of a workbook [detected]."),
    "encoding": Setting(Kind.TEXT, "NAME", "The encoding of a text file [detected]."),
    "separator": Setting(Kind.TEXT, "CHAR|tab", "The separator of a text file [detected]."),
    "decimal": Setting(Kind.TEXT, ".|,", "The decimal mark [detected]."),
    "header_row": Setting(Kind.WHOLE, "N", "The row that holds the header [detected]."),
    "time_column": _column("The time of each row, for --since and --until."),
    "since": Setting(Kind.MOMENT, "DATE", "Keep rows from this time on."),
    "until": Setting(Kind.MOMENT, "DATE", "Keep rows before this time."),
}

GROUPS = {
    "Columns": COLUMNS,
    "The question": QUESTION,
    "The goal": GOAL,
    "The method's dials": OPTIONS,
    "Reading the data": SOURCE,
}
SETTINGS = {name: setting for group in GROUPS.values() for name, setting in group.items()}


def unknown_key(key: str, known: Mapping[str, object], place: str = "") -> str:
    hint = did_you_mean(key, known) or f"The settings are {', '.join(known)}."
    return f"There is no setting {key!r}{place}. {hint}"
