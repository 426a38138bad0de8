"""Serving plans between two cutoffs."""

from dataclasses import replace

from cspi import Rule


def with_cutoffs(plan, old, new, score="score", treat_below=False):
    old, new = (Rule(score=score, cutoff=at, treat_below=treat_below) for at in (old, new))
    return replace(plan, old=old, new=new)
