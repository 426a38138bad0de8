import pandas as pd

from cspi.tasks.config.checked import Config
from cspi.tasks.review.in_memory import read_rows


def test_a_pattern_is_expanded_on_the_sheet_that_was_read(tmp_path):
    rows = pd.DataFrame({"s": [1, 2], "a": [0, 1], "y": [3, 4]})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        rows.assign(pre_a=1, day="2024-01-31").to_excel(book, sheet_name="new", index=False)
        rows.assign(pre_b=1).to_excel(book, sheet_name="old", index=False)
    roles = {"score": "s", "treatment": "a", "outcome": "y", "covariates": ["pre_*"]}
    source = {"data": tmp_path / "book.xlsx", "time_column": "day", "baseline": "none"}
    assert read_rows(Config(roles | source)).config["covariates"] == ["pre_a"]
