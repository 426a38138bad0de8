"""The scripts behind the manual's figures.

`make bench` measures speed and memory, as ratios within one run. `partitioned`, `strata`,
`confounding`, `policy_forest`, `loop_simulation` and `plan_calibration` take longer, and each runs
alone: `python -m benchmarks.NAME`.
"""
