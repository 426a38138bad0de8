"""One-file HTML pages that need neither a network nor JavaScript."""

from cspi.tasks.report.review_page import render_report

__all__ = ["render_report"]
