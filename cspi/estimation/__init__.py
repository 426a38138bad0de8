"""From rows to sums: nuisance models, pseudo-outcomes and their totals."""
