"""The check of a ramp's stage, from its log to a verdict."""
