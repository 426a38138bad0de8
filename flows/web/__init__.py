"""`cspi serve`: every policy over HTTP, and the console."""
