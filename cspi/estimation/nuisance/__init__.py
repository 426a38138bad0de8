"""Cross-fitted models of the outcome and the propensity."""
