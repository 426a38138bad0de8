"""Costs and propensities that differ between several treated arms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cspi.data.faults import Fault, is_usable_number, located
from cspi.data.origin import Origin, subject_of
from cspi.text import Label, label_key, listing, quote

_ROUNDING = 1e-3


def spread_over_arms(fields: dict[str, Any], origin: Origin, dropped_arms: bool) -> list[Fault]:
    """Turn a cost or propensity that is given by label into a tuple in the order of the arms.

    Costs leave out the control. Chances are scaled to add up to one, which makes them conditional
    on the arms that are reviewed. With one treated arm, either ends as that arm's own value.
    """
    faults: list[Fault] = []
    labels, cost, propensity = origin.labels, fields["cost"], fields["propensity"]
    several = len(labels) > 2
    if isinstance(cost, Mapping):
        costs = _in_order("cost", cost, labels[1:], faults)
        fields["cost"] = 0.0 if faults else costs if several else costs[0]
    if several and isinstance(propensity, float):
        propensity = dict.fromkeys(labels[1:], propensity)
    elif several and isinstance(propensity, np.ndarray):
        faults.append(Fault("one_propensity", origin.subject("propensity")))
        fields["propensity"] = None
    if isinstance(propensity, Mapping):
        chances = _chances(propensity, fields["arm"], origin, dropped_arms, faults)
        fields["propensity"] = None if faults else chances if several else chances[1]
    return faults


def _in_order(
    role: str, given: Mapping[Any, Any], labels: Sequence[Label], faults: list[Fault]
) -> tuple[Any, ...]:
    by_key = {label_key(label): value for label, value in given.items()}
    if len(by_key) != len(given) or by_key.keys() != set(map(label_key, labels)):
        named, wanted = (listing([quote(label) for label in some]) for some in (given, labels))
        faults.append(Fault("other_arms_named", subject_of(role), detail=f"{named}, not {wanted}"))
        return ()
    for value in by_key.values():
        if not (isinstance(value, np.ndarray) or is_usable_number(value)):
            faults.append(Fault("no_number_for_arm", subject_of(role), detail=quote(value)))
    return tuple(by_key[label_key(label)] for label in labels)


def _chances(
    given: Mapping[Any, Any], arm: Any, origin: Origin, dropped_arms: bool, faults: list[Fault]
) -> tuple[Any, ...]:
    labels, subject = origin.labels, subject_of("propensity")
    has_control = label_key(labels[0]) in map(label_key, given)
    chances = _in_order("propensity", given, labels if has_control else labels[1:], faults)
    if dropped_arms and not has_control:
        faults.append(Fault("control_chance_needed", subject))
    if faults:
        return ()
    if not has_control:
        rest = 1 - sum(chances)
        chances = (rest * (abs(rest) > 1e-12), *chances)
    table = np.array([np.broadcast_to(chance, len(arm)) for chance in chances])
    own = table[np.nan_to_num(arm).astype(np.intp), np.arange(len(arm))]
    flaws = {
        "no_chances": (table < 0).any(axis=0) | (table.sum(axis=0) > 1 + _ROUNDING * len(labels)),
        "no_chance_of_own_arm": (own == 0) & ~np.isnan(arm),
    }
    faults += located(subject, flaws, origin)
    total = sum(chances)
    return () if faults else tuple(chance / total for chance in chances)
