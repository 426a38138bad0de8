"""From a posed question to estimates. Only models and sums leave the workers."""

from dataclasses import dataclass, replace

from cspi import pipeline
from cspi.data.facts import total
from cspi.design.split import SideName
from cspi.estimation.nuisance.fitting import Models, for_question, needs_fitting
from cspi.estimation.nuisance.quality import Quality
from cspi.inference.evidence import Estimates
from cspi.tasks.partitioned import fitting, seating, summing
from cspi.tasks.partitioned.briefing import Briefing, Seated
from cspi.tasks.partitioned.learning import learn
from cspi.tasks.partitioned.posing import Posed
from cspi.tasks.partitioned.survey import encoding_of
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.record.codec import to_json

_SPLIT_RULE = (
    "Each row has the side and folds that a review in memory gives it with the same settings. "
    "Units are taken in the order of these partitions, which name rows counted from 1."
)


@dataclass(frozen=True, eq=False)
class Dealt:
    """The seated partitions, and the fits that their sides and folds call for."""

    seated: Seated
    fits: fitting.Fits

    def description(self) -> bytes:
        """The record's `split.json`."""
        partitions = [
            {"file": part.name, "first_row": part.start + 1, "last_row": part.stop}
            | {"rows_by_fold": rows}
            for part, rows in zip(self.seated.partitions, self.seated.rows, strict=True)
        ]
        return to_json({"format": 1, "rule": _SPLIT_RULE, "partitions": partitions}).encode()


def split_partitions(workers: Workers, posed: Posed) -> Dealt:
    data, question = posed.data, posed.whole.question
    learner = for_question(fitting.bounded_learner(data.config.learner), question)
    # Until the sides' sizes are known, any side may need models of its own.
    sides: tuple[SideName, ...] = ("tune", "test", "all") if pipeline.splits(question) else ("all",)
    briefing = Briefing(
        data.reader.narrowed(),
        posed.whole,
        learner,
        encoding_of(posed.profiles, posed.whole.origin),
        sizes=dict.fromkeys(sides, 0),
    )
    seated = Seated(briefing, data.partitions, seating.deal(workers, posed))
    counts = fitting.count_rows(workers, seated, fitting.nuisance_targets)
    rows = [count.rows for count in counts]
    has_learnt_rule = question.learns_score or bool(question.candidates.baseline_rule.learnt)
    seated = replace(seated, rows=rows).told(
        reader=data.reader.narrowed(covariates=needs_fitting(question) or has_learnt_rule),
        sizes={side: int(by_fold.sum()) for side, by_fold in total(rows).items()},
    )
    return Dealt(seated, fitting.fits_needed(counts, list(seated.briefing.targets)))


def estimate(
    workers: Workers, posed: Posed, dealt: Dealt
) -> tuple[Estimates, dict[str, tuple[Quality, ...]], Models]:
    """Fit the models, and add up what each partition makes of them."""
    data, question, counts = posed.data, posed.whole.question, posed.whole.counts
    learner, targets = dealt.seated.briefing.learner, fitting.nuisance_targets
    models = fitting.fit_models(workers, dealt.seated, targets, dealt.fits, learner)
    seated, learnt = summing.with_stratum_totals(workers, dealt.seated.told(models=models)), None
    if question.learns_score:
        learnt = learn(workers, seated, data.config.learner, data.group_rows)
    groups = data.groups(counts.rows[seating.spread_strata(counts)].sum())
    totals = summing.sum_sides(workers, seated, learnt, groups)
    if learnt:
        question = question.with_candidates(learnt.menu, totals.test_weight)
        question = replace(question, importance=learnt.importance)
    quality: dict[str, tuple[Quality, ...]] = {
        side: tuple(totals.errors[side, name].quality() for name in models[side]) for side in models
    }
    return Estimates.from_sums(question, totals.sums), quality, models
