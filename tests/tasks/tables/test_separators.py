import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.tasks.tables import Source, read_table

FRAME = pd.DataFrame({"s": [0.5, -2], "a": [1, 0], "x": [None, 3.0], "y": [1234.5, 7]})

SPACED = {
    "single spaces": "s a x y\n0.5 1 NA 1234.5\n-2 0 3 7\n",
    "empty cells": FRAME.to_csv(sep=" ", index=False),
    "an unnamed index": FRAME.to_csv(sep=" "),
    "write.table": '"s" "a" "n, m" "x" "y"\n"4" 0.5 1 "b c" NA 1234.5\n"9" -2 0 "d, e" 3 7\n',
    "write.table, no quotes": "s a x y\n1 0.5 1 NA 1234.5\n2 -2 0 3 7\n",
    "write.table, empty cells": '"s" "a" "x" "y"\n"1" 0.5 1  1234.5\n"2" -2 0 3 7\n',
    "write.table, decimal commas": '"s" "a" "x" "y"\n"1" 0,5 1 NA 1234,5\n"2" -2 0 3 7\n',
    "write.table, tabs": "s\ta\tx\ty\n1\t0.5\t1\tNA\t1234.5\n2\t-2\t0\t3\t7\n",
    "write.table, commas": '"s","a","x","y"\n"u",0.5,1,NA,1234.5\n"v",-2,0,3,7\n',
    "aligned right": FRAME.to_string(index=False),
    "aligned, with row labels": FRAME.set_axis(["u", "long"]).to_string(),
    "aligned left": "s    a  x  y      \r\n0.5  1  .  1234.5 \r\n-2   0  3  7      \r\n",
    "a title": "Spring test, as exported\n\ns a x y\n0.5 1 NA 1234.5\n-2 0 3 7\n",
}


@pytest.mark.parametrize("form", SPACED)
def test_spaces_and_row_names_are_detected(form, save, load):
    experiment = load(save(SPACED[form]), covariates=["x"])
    assert experiment.score.tolist() == [0.5, -2]
    assert experiment.treatment.tolist() == [True, False]
    assert experiment.covariates["x"].fillna(-1).tolist() == [-1, 3]
    assert experiment.outcome.tolist() == [1234.5, 7]


def test_runs_of_spaces_may_begin_far_down(save, load):
    experiment = load(save("s a y\n" + "1 0 2\n" * 200 + "3  1   4\n"))
    assert experiment.outcome.tolist() == [2] * 200 + [4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("s a y name\n1 0 2 Ann Lee\n2 1 3 Bo Li\n", 'row name.* set separator to "space"'),
        ("s,a,y\n1,0,2,5\n2,1,3,5\n", "one field more"),
        ('"n" "at" "s" "a" "y"\n"u" 2024-01-31 09:00:00 1 0 2\n', "date and a time"),
        ("s a y name\n1 0 2 Ann\n2 1 3 Bo Li\n", "line 3 has 5.* separator"),
        ("s  a  y  x \n1  0  2  5 \n2  1     5 \n", "line 3 has 3.* write NA"),
        ("   s  a  y  pre y2\n0  1  0  2       5\n1  2  1  3       6\n", "seems to hold a space"),
        ("s a y\n1 0  2\n2 1  3\n", 'padding or an empty cell.* set separator to "space"'),
        ("s,a,y total,note\n1,0,2,a b c\n", 'are "s", "a", "y total", "note"'),
        ("Spring test\ns,a,z\n1,0,2\n", 'are "s", "a", "z"'),
        ("Spring test\nt,u,v\n1,0,2\n", 'are "t", "u", "v"'),
        ("Export of s a y\ns,a,z\n1,0,2\n", 'are "s", "a", "z"'),
        ("t u v\n1 0 2\n", 'are "t", "u", "v"'),
        ("s a y\n1 0 1.234\n2 1 5\n", "Set decimal"),
        ("s a yy\n1 0 2\n", 'csv: There is no outcome column "y". Did you mean "yy"'),
        ("s,a,y total\n1,0,2\n", 'csv: There is no outcome .* are "s", "a", "y total"'),
        ("s x,a z,y w\n1,0,2\n", 'are "s x", "a z", "y w"'),
    ],
)
def test_text_that_can_be_split_in_two_ways_is_refused(content, message, save, load):
    with pytest.raises(InputError, match=message):
        load(save(content))


@pytest.mark.parametrize("content", ["s a y\nu 1 no 2\nv 2 yes 3\n", "s a y\n1 0  2\n2 1  3\n"])
def test_the_separator_setting_settles_row_names_and_padding(content, save, load):
    experiment = load(Source(save(content), separator="space"))
    assert (experiment.score.tolist(), experiment.outcome.tolist()) == ([1, 2], [2, 3])


@pytest.mark.parametrize(
    "content", ["unit id\na 1\nb 2\n", "unit id,pre y z\na 1,c d e\nb 2,f g h\n"]
)
def test_spaces_inside_names_and_values_stay_there(content, save):
    frame = read_table(Source(save(content)), lambda header: ["unit id"]).frame
    assert frame["unit id"].tolist() == ["a 1", "b 2"]
