"""A review's Great Expectations suite: the table's values, the health checks, the user's own."""

from cspi.expectations.user_suite import load_suite, suite_columns
from cspi.expectations.validation import Inspection, Validation, inspect_rows, validate

__all__ = ["Inspection", "Validation", "inspect_rows", "load_suite", "suite_columns", "validate"]
