"""Decisions and records of every kind, made without a server, and a way to read their pages."""

from dataclasses import replace
from datetime import UTC, datetime
from html.parser import HTMLParser

import numpy as np

import cspi
from cspi.estimation.nuisance.quality import Quality
from cspi.health import Finding
from cspi.tasks.record.model import DataSummary, Lineage, Record


def decide(rows=3000, effect=lambda score: 4 * score - 2, cost=0.0, **settings):
    """By default, treatment pays above a score of one half. Each guardrail falls by 1."""
    rng = np.random.default_rng(0)
    score, treatment = rng.random(rows), rng.random(rows) < 0.5
    rails = settings.get("goal", cspi.Goal()).guardrails
    experiment = cspi.Experiment(
        score=score,
        treatment=treatment,
        outcome=treatment * effect(score) + rng.normal(size=rows),
        cost=cost,
        guardrails={rail.name: rng.normal(size=rows) - treatment for rail in rails},
    )
    defaults = {"baseline": "none", "learner": "linear", "options": cspi.Options(simulations=500)}
    return cspi.improve(experiment, **defaults | settings)


def record_of(decision, run_id="a" * 32, **changes):
    record = Record(
        policy="coupons",
        lineage=Lineage(
            run_id=run_id,
            experiment_id="1",
            flow_run_id="f" * 32,
            started=datetime(2024, 1, 31, tzinfo=UTC),
            versions={"cspi": "0.1.0"},
        ),
        settings={"score": "score", "baseline": "none", "seed": 0},
        data=DataSummary(
            description="rows.csv",
            sha256="0" * 64,
            rows_used=3000,
            rows_dropped=0,
            rows_treated=1500,
        ),
        findings=(Finding("values", "pass", "All rows hold the right values."),),
        decision=decision,
        quality={"all": (Quality("outcome/treated", 1500, 1.0, 0.5),)},
    )
    return replace(record, **changes)


class Page(HTMLParser):
    """A page's tags, attributes and visible text."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.pieces = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        if self.tags[-1:] != ["style"]:
            self.pieces.append(data)
