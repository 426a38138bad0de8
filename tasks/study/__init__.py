"""The steps of a simulation study, its figures and its record."""
