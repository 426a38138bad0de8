"""The statistics done the slow, obvious way: one matrix of rows × cutoffs."""

import numpy as np


class Dense:
    def __init__(self, arguments, baseline, cutoffs, goal):
        score, self.treated = arguments["score"], arguments["treatment"]
        rows = len(score)
        self.weight = np.ones(rows) if arguments.get("weight") is None else arguments["weight"]
        cluster = np.arange(rows) if arguments.get("cluster") is None else arguments["cluster"]
        self.members = (np.unique(cluster)[:, None] == cluster).astype(float)
        self.e = arguments.get("propensity")
        if self.e is None:
            self.e = np.average(self.treated, weights=self.weight)

        def policy(cutoff):
            if np.isinf(cutoff):
                return np.full(rows, float(cutoff < 0))
            return (score <= cutoff if goal.treat_below else score >= cutoff).astype(float)

        self.treated_at_baseline = policy(baseline) == 1
        self.moves = np.column_stack([policy(cutoff) - policy(baseline) for cutoff in cutoffs])
        sign = -1 if goal.lower_is_better else 1
        y, mu0, mu1 = (sign * v for v in (arguments["outcome"], *arguments["predictions"]))
        a, e, cost = self.treated, self.e, arguments.get("cost", 0)
        # Equations 1 and 2 of the paper.
        with_treatment = y * a / e - mu1 * (a - e) / e
        without = y * (1 - a) / (1 - e) - mu0 * (e - a) / (1 - e)
        self.psi = with_treatment - without - cost
        self.effect = mu1 - mu0 - cost
        self.residual = y - np.where(a, mu1, mu0)

    def mean(self, values):
        return np.average(self.moves * values[:, None], axis=0, weights=self.weight)

    def influence(self, values):
        """Clusters × cutoffs."""
        centred = self.moves * values[:, None] - self.mean(values)
        return self.members @ (self.weight[:, None] * centred) / self.weight.sum()

    def covariance(self, values):
        return self.influence(values).T @ self.influence(values)

    def moved(self, values):
        """Rows × cutoffs of signed, weighted values."""
        return self.moves * (self.weight * values)[:, None]
