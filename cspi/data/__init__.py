"""The experiment, and how a user's arrays or table become one.

Two paths lead to an `Experiment`:

    Experiment(...)              arguments, with matrices for the shapes that arrays come in
    Experiment.from_frame(...)   columns (which has which role), then parsed (typed rows, less those
                                 dropped, whom headcount counts), then preparation (one row a unit)

Both read each column with `values`, `arms` or `covariates`, order what is given by arm with
`by_arm`, and fill a dictionary of the experiment's `fields`. What is wrong goes into `faults`,
whose sentences name the user's own columns and rows through an `origin`.
"""
