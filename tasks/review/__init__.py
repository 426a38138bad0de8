"""The steps of a review, over its two backends: in memory and partitioned."""
