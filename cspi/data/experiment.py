"""The rows of an experiment, checked once and held as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, Ints, read_only
from cspi.data import requirements
from cspi.data.arguments import Arguments, is_single
from cspi.data.columns import Columns
from cspi.data.origin import Origin
from cspi.errors import InputError
from cspi.text import quote

__all__ = ["Experiment", "Origin"]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Experiment:
    """One row for each unit: its score, the treatment it got and its outcome.

    Arguments are arrays, lists or Series, matched by position. They are never changed, and later
    edits to them do not reach the experiment. The exception is a NumPy matrix of covariates, which
    is shared because a copy would double the memory.
    """

    score: Floats
    treatment: Bools
    outcome: Floats
    covariates: pd.DataFrame
    propensity: Floats | float | Literal["fit"] | None
    weight: Floats | None
    cluster: Ints | None
    predictions: tuple[Floats, Floats] | None
    cost: Floats | float
    guardrails: Mapping[str, Floats]
    origin: Origin

    def __init__(
        self,
        *,
        score: ArrayLike,
        treatment: ArrayLike,
        outcome: ArrayLike,
        covariates: ArrayLike | pd.DataFrame | None = None,
        propensity: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        predictions: tuple[ArrayLike, ArrayLike] | None = None,
        cost: ArrayLike = 0.0,
        guardrails: Mapping[str, ArrayLike] | None = None,
        origin: Origin | None = None,
    ) -> None:
        origin = origin or Origin()
        read = Arguments(origin)

        def numbers(role: str, values: Any) -> Any:
            return read.numbers(origin.subject(role), values)

        fields: dict[str, Any] = {
            "score": numbers("score", score),
            "treatment": read.treatment(treatment),
            "outcome": numbers("outcome", outcome),
            "covariates": read.covariates(covariates),
            "propensity": propensity
            if is_single(propensity)
            else numbers("propensity", propensity),
            "weight": None if weight is None else numbers("weight", weight),
            "cluster": None if cluster is None else read.cluster(cluster),
            "predictions": None if predictions is None else read.predictions(predictions),
            "cost": cost if is_single(cost) else numbers("cost", cost),
            "guardrails": {
                str(name): read.numbers(f"The guardrail {quote(name)}", values)
                for name, values in read.named("guardrails", guardrails)
            },
        }
        if fields["treatment"] is not None:
            read.problems += requirements.design(
                fields["treatment"], fields["weight"], fields["propensity"], origin
            )
        if is_single(cost):
            read.problems += requirements.flat_cost(cost)
        read.finish()

        fields["treatment"] = read_only(fields["treatment"] == 1)
        for role in ("propensity", "cost"):
            if isinstance(fields[role], Real):
                fields[role] = float(fields[role])
        fields["origin"] = replace(origin, warnings=(*origin.warnings, *read.warnings))
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def from_frame(
        frame: pd.DataFrame,
        *,
        score: str,
        treatment: str,
        outcome: str,
        covariates: Sequence[str] = (),
        treated: str | float | None = None,
        control: str | float | None = None,
        propensity: str | float | None = None,
        weight: str | None = None,
        cluster: str | None = None,
        cost: str | float = 0.0,
        guardrails: Sequence[str] = (),
        predictions: tuple[str, str] | None = None,
        unit_id: str | None = None,
        missing: Literal["refuse", "drop"] = "refuse",
    ) -> "Experiment":
        """Take each role from a named column. The index is ignored and the frame is not changed.

        Covariates may be patterns such as `pre_*`. `treated` and `control` name the two arms, and
        rows of other arms are dropped. Rows that lack a value other than a covariate are refused,
        or with `missing="drop"` are dropped and counted in `origin`.
        """
        from cspi.data.parsed import parse  # which imports this module

        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"from_frame takes a pandas DataFrame, not {type(frame).__name__}.")
        columns = Columns(
            score=score,
            treatment=treatment,
            outcome=outcome,
            covariates=covariates,
            treated=treated,
            control=control,
            propensity=propensity,
            weight=weight,
            cluster=cluster,
            cost=cost,
            guardrails=guardrails,
            predictions=predictions,
            unit_id=unit_id,
            missing=missing,
        )
        return parse(frame, columns).experiment()

    def __len__(self) -> int:
        return len(self.score)

    def __repr__(self) -> str:
        parts = [f"rows={len(self)}", f"treated={self.treatment.sum()}"]
        parts.append(f"covariates={self.covariates.shape[1]}")
        if self.cluster is not None:
            parts.append(f"clusters={self.cluster.max() + 1}")
        if self.weight is not None:
            parts.append("weighted")
        return f"Experiment({', '.join(parts)})"
