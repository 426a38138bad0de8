"""The page that sets reviews side by side."""

from functools import partial
from pathlib import Path

from cspi import plots
from cspi.tasks.record.artifacts import write_file
from cspi.tasks.record.comparison import Comparison
from cspi.tasks.report.pages import inline_svg, render_page
from cspi.tasks.report.summary import verdict
from cspi.tasks.runtime import home


def render_comparison(comparison: Comparison) -> str:
    reviews = list(zip(comparison.labels, comparison.records, strict=True))
    decisions = {
        f"{label} {record.decision.method}": record.decision
        for label, record in reviews
        if record.decision
    }
    return render_page(
        "comparison.html",
        comparison=comparison,
        reviews=[(label, record, verdict(record)) for label, record in reviews],
        curves=decisions and inline_svg(partial(plots.comparison, decisions), "comparison"),
    )


def save_comparison(comparison: Comparison) -> Path:
    path = home() / "comparisons" / f"{'-'.join(comparison.labels)}.html"
    write_file(path, render_comparison(comparison))
    return path
