"""A review's baseline and the rule in production, each restated in the other's terms."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cspi.errors import InputError
from cspi.policy.cutoffs import NO_ONE, stored_cutoff
from cspi.policy.rule import Rule
from cspi.results import Decision
from cspi.tasks.config.checked import Config
from cspi.tasks.rollout.journal.events import Release
from cspi.tasks.rollout.journal.metrics import Treatment
from cspi.tasks.rollout.journal.state import State
from cspi.text import Label, fold, listing, quote

_DEFAULT_UNIT = "unit_id"


def against_production(config: Config, state: State) -> Config:
    """The config with the rule in production as its baseline, if there is one."""
    if state.production is None:
        if config.follows_production:
            raise InputError(
                f'baseline is "production", but {config.policy} has nothing in production yet. '
                "Give today's cutoff as the baseline: none, all or a number."
            )
        return config
    rule, columns = state.production.rule, config.columns
    arm = _arm_in(config, rule)
    own = Rule(score=columns.score or "", cutoff=NO_ONE, treat_below=config.goal.treat_below)
    on_score = partial(config.changed, baseline=stored_cutoff(rule.cutoff), baseline_arm=arm)
    if rule.ranks_like(own):
        return on_score(levels=columns.levels or (rule.scale and rule.scale.levels) or None)
    if rule.learnt and rule.needs_its_score:
        covariates = list(dict.fromkeys([*columns.covariates, *rule.columns]))
        return config.changed(baseline=rule, baseline_arm=None, covariates=covariates)

    named = fold(rule.score) in map(fold, columns.challengers)
    # A config that still names the score which a challenger has replaced goes on working.
    succeeded = any(old.ranks_like(own) for old in state.releases)
    if not rule.needs_its_score and (named or succeeded or needs_no_column(rule, config)):
        return on_score()
    if rule.treat_below != config.goal.treat_below or not (named or succeeded):
        raise InputError(
            f"In production, {config.policy} treats {rule.ranking}, so its cutoff is no baseline "
            f"for this score or direction. To test another score against it, give --score "
            f"{rule.score} and the other as --challenger. Another direction needs a policy name "
            "of its own."
        )
    challengers = [*columns.challengers, *([] if named else [rule.score])]
    return config.changed(
        baseline=replace(rule, arm=arm), baseline_arm=arm, challengers=challengers
    )


def _arm_in(config: Config, rule: Rule) -> Label | None:
    """The arm that a rule gives, as the config's `baseline_arm`: None unless it has several."""
    treated, stated = config.columns.treated, config["baseline_arm"]
    if rule.cutoff == NO_ONE or not (rule.among_several or isinstance(treated, tuple)):
        return None
    labels = (0, *treated) if isinstance(treated, tuple) else (0, str(treated))
    if (restated := rule.among(labels, stated)) is None:
        raise InputError(
            f"In production, {config.policy} treats {rule}, and this review does not name that "
            'arm. Name every arm with --treated; in a log they are in the column "arm". If '
            "production's only treatment is one of them, say which with --baseline-arm."
        )
    return restated.arm if len(labels) > 2 else None


def needs_no_column(rule: Rule, settings: Mapping[str, Any]) -> bool:
    """Whether a rule of none or all, or else a review, is tied to no column of scores."""
    return bool(rule.learnt) or not rule.score or not settings["score"]


def releases_of(
    settings: Mapping[str, Any], decision: Decision, production: Release | None
) -> tuple[Release, Release]:
    """Production and the review's rule, with the same arms. The gate has seen that they can be."""
    rule = decision.rule
    if production is None:
        production = _release(settings, decision.baseline_rule)
    elif Treatment.of(settings).is_logged and not production.among_several:  # 0 and 1 name no arm.
        arm = None if rule.arm is None else production.labels[1]
        rule = replace(rule, arm=arm, labels=production.labels)
    else:
        restated = production.rule.among(rule.labels, decision.baseline_arm)
        assert restated is not None
        production = replace(production, **vars(restated))
    return production, _release(settings, rule, production.unit)


def stated_production(config: Config) -> Release:
    """A config's baseline with its arms, as far as they can be told without the data."""
    rule, treated, control = config.baseline_rule, config.columns.treated, config.columns.control
    if math.isnan(rule.cutoff):
        raise InputError(
            f"The baseline {quote(rule.cutoff)} is a label, so list the score's levels."
        )
    if rule.needs_its_score and not rule.score:
        raise InputError("With no score, the baseline must be none or all.")
    if not isinstance(treated, tuple):
        if treated is not None and control is not None:
            rule = replace(rule, labels=(control, treated))  # type: ignore[arg-type]
        return _release(config, rule)
    if control is None:
        raise InputError("With several arms, name the control too, so that the log can.")
    if (restated := rule.among((control, *treated))) is None:
        arms = listing([quote(label) for label in treated])
        raise InputError(f"Say with baseline_arm which arm today's cutoff gives: one of {arms}.")
    return _release(config, restated)


def _release(settings: Mapping[str, Any], rule: Rule, usual_unit: str = _DEFAULT_UNIT) -> Release:
    """Pair a rule with its unit of assignment: the cluster, if rows are not independent."""
    return Release(**vars(rule), unit=settings["cluster"] or settings["unit_id"] or usual_unit)
