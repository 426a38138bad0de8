"""One-file HTML pages that need neither a network nor JavaScript."""
