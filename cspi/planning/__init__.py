"""Forecasts, from a pilot, of what a larger experiment would decide."""
