"""A review of data that no one process can hold, with the results of a review in memory.

It is a series of passes. In each, every partition is read afresh (`reader`) by a job (`workers`),
and only what adds up over partitions comes back. In order:

1. `dataset` cuts the files into `partitions`, counts their `labels` and settles a `vocabulary`.
2. `validation` has each partition checked (`survey`), and refuses ids in two files (`grouping`).
3. `posing` finds the cutoffs and the `gaps` in overlap, from each score in order (`ordering`).
4. `health` runs the health checks.
5. `estimation` deals sides and folds (`seating`), tells the partitions (`briefing`), fits the
   models (`fitting`), may learn a score (`learning`), and adds up the sums (`summing`).

Dask is an extra, and only `connection` imports it.
"""
