"""A review's Great Expectations suite: the table's values, the health checks, the user's own."""

from cspi.expectations.user_suite import load_suite, suite_columns
from cspi.expectations.validation import Validation, validate

__all__ = ["Validation", "load_suite", "suite_columns", "validate"]
