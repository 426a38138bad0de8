"""The page that sets reviews side by side."""

from functools import partial
from pathlib import Path

from cspi import plots
from cspi.tasks.record.artifacts import write_file
from cspi.tasks.record.comparison import Comparison
from cspi.tasks.report.pages import inline_svg, render_page
from cspi.tasks.report.summary import verdict
from cspi.tasks.report.values import told_apart
from cspi.tasks.runtime import home


def names(comparison: Comparison) -> list[str]:
    """Name each review by its id, its verdict and the setting that best tells the reviews apart."""
    texts = {key: told_apart(row) for key, row in comparison.differences["settings"].items()}
    if not texts:
        return comparison.headings
    key = max(texts, key=lambda key: (len(set(texts[key])), -max(map(len, texts[key]))))
    pairs = zip(comparison.headings, texts[key], strict=True)
    return [f"{heading}, {key} = {text}" for heading, text in pairs]


def render_comparison(comparison: Comparison) -> str:
    reviews = list(zip(comparison.labels, comparison.records, strict=True))
    named = zip(names(comparison), comparison.records, strict=True)
    decisions = {name: record.decision for name, record in named if record.decision}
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
