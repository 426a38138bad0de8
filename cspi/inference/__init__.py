"""From sums to bounds: the band, the guard, selection, the safety test and the choice."""
