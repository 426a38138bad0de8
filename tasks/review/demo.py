"""A made-up experiment with a known answer.

A coupon costs 2 and raises spend by 10 × risk - 3, so it pays for customers whose risk of leaving
is above 0.5.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from cspi.tasks.tables.writing import write_table

CONFIG = """\
format = 1
policy = "demo-coupon"
data = "coupons.csv"

score = "risk"
treatment = "coupon"
outcome = "spend"
covariates = ["past_spend", "tenure_months", "channel"]
unit_id = "customer"
propensity = 0.5
cost = 2

baseline = "none"
gamma = 0.05
"""


def coupon_experiment(rows: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    risk = rng.beta(2, 2, rows).round(3)
    past_spend = rng.gamma(4, 15, rows).round(2)
    tenure = rng.integers(1, 73, rows)
    channel = rng.choice(["web", "app", "store"], rows)
    coupon = rng.random(rows) < 0.5
    usual = 30 + 0.6 * past_spend + 6 * np.log(tenure) + 5 * (channel == "app") - 15 * risk
    spend = usual + coupon * (10 * risk - 3) + rng.normal(0, 8, rows)
    return pd.DataFrame(
        {
            "customer": np.arange(1, rows + 1),
            "risk": risk,
            "past_spend": past_spend,
            "tenure_months": tenure,
            "channel": channel,
            "coupon": np.where(coupon, "yes", "no"),
            "spend": np.maximum(spend, 0).round(2),
        }
    )


def write_demo(folder: Path, rows: int = 20_000) -> Path:
    """Write the data and its config file, and return the config's path."""
    folder.mkdir(parents=True, exist_ok=True)
    write_table(coupon_experiment(rows), folder / "coupons.csv")
    config = folder / "policy.toml"
    config.write_text(CONFIG, encoding="utf-8")
    return config
