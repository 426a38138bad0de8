import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cspi.errors import InputError
from cspi.tasks.tables import Source, read_table

CLEAN = "s,a,y\n0.5,café,1234.5\n-2,none,7\n"
ARMS = {"treated": "café", "control": "none"}

AS_PEOPLE_SAVE_IT = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows code page": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "pipes": CLEAN.replace(",", "|"),
    "title rows": "Spring test\n\nExported,2024-01-01,by the shop\n" + CLEAN,
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": "s,a,y\n\n0.5,café,1234.5\n  \n-2,none,7\n,,\n\n",
    "padding and case": 'S , A, Y\n 0.5, "CAFÉ" , 1234.5\n-2, None, 7',
    "decimal commas": "s;a;y\n0,5;café;1.234,5\n-2;none;7\n",
    "thousands": 's,a,y\n0.5,café,"1,234.5"\n-2,none,7\n',
    "separator after rows": "s,a,y\n0.5,café,1234.5,\n-2,none,7,\n",
    "separator after header": "s,a,y,\n0.5,café,1234.5\n-2,none,7\n",
    "unquoted marks": 's\ta\ty\tnote\n0.5\tcafé\t1234.5\t"Best" offer\n-2\tnone\t7\t5" disk\n',
}


@pytest.mark.parametrize("form", AS_PEOPLE_SAVE_IT)
def test_a_file_as_people_save_it_gives_the_clean_result(form, save, load):
    experiment = load(save(AS_PEOPLE_SAVE_IT[form]), **ARMS)
    assert experiment.score.tolist() == [0.5, -2]
    assert experiment.treatment.tolist() == [True, False]
    assert experiment.outcome.tolist() == [1234.5, 7]


def test_one_stray_byte_does_not_split_an_arm_in_two(save, load):
    experiment = load(save(CLEAN.encode() + "3,café,4\n".encode("cp1252")), **ARMS)
    assert experiment.treatment.tolist() == [True, False, True]


MANY = "0.5,1,2\n0.25,0,3\n" * 100


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff\n ,\n", "empty"),
        ("s,a,y\n", "no rows"),
        ("s,a,y,y\n1,0,2,3\n", "duplicates"),
        ("s,a,y\n1,0,2\n1,1,1,200\n", "line 3 has 4"),
        (f"s,a,y\n{MANY}1,0", "line 202 has 2"),
        (f's,a,y\n{MANY}1,0,"2\n{MANY}', "Line 202 has a quotation mark"),
        (f"s,a,y\n{MANY}1,0,oops\n", r"not a number in 1 row \(row 202\)"),
        (f"s,a,y\n{MANY}1,0,inf\n", "infinite"),
        (f"s,a,y\n{MANY}Total,,500\n", "units or totals"),
        ('s,a,y\n1,0,"1,234"\n2,1,5\n', '"1,234".* Set decimal'),
        ("s;a;y\n1;0;1.234\n2;1;5\n", '"1.234".* Set decimal'),
        ("s;a;y\n1;0;1.5\n2;1;2,5\n", 'does not fit .* "2,5"'),
        ("s,a,y\n1,Письмо,2\n".encode("cp1251"), "Line 2 is not UTF-8"),
        (bytes(range(8)) * 50, "not text"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_broken_or_ambiguous_file_is_refused_with_its_cause(content, message, save, load):
    with pytest.raises(InputError, match=message):
        load(save(content))


@pytest.mark.parametrize(
    ("content", "options", "outcome"),
    [
        ("s;a;y\n1;0;1.234\n2;1;5\n", {"decimal": ","}, 1234),
        ("s;a;y\n1;0;1.234\n2;1;5\n", {"decimal": "."}, 1.234),
        ("s;a;y\n1,5;0;1.234\n2;1;5\n", {}, 1234),
        ("s;a;y\n1.5;0;1.234\n2;1;5\n", {}, 1.234),
        ('s,a,y\n1.5,0,"1,234"\n2,1,5\n', {}, 1234),
        ("s,a,y\n1,0,1.234\n2,1,5\n", {}, 1.234),
        ("s a y\n1  0 9\n2 1 5\n", {"separator": "space"}, 9),
        ("s,a,y\n0,0,0\ns,a,y\n1,0,9\n2,1,5\n", {"header_row": 3}, 9),
        ("s,a,y,я\n1,0,9,Письмо\n2,1,5,\n".encode("cp1251"), {"encoding": "cp1251"}, 9),
    ],
)
def test_options_or_other_columns_settle_an_ambiguity(content, options, outcome, save, load):
    assert load(Source(save(content), **options)).outcome[0] == outcome


@pytest.mark.parametrize(
    ("above", "line"), [("", 202), ("\n", 203), (",,,\n", 203), ('1,0,2,"two\nlines"\n', 204)]
)
def test_messages_give_the_line_an_editor_shows(above, line, save, load):
    rows = MANY.replace("\n", ",note\n")
    with pytest.raises(InputError, match=rf'"y" is missing in 1 row \(row {line}\)'):
        load(save(f"s,a,y,note\n{rows}{above},,,only a note\n"))


def test_names_with_punctuation_and_accents_are_kept(save, load):
    header = '"risk (%)","arm: ""A""","dépense, €",=1+1'
    names = {"score": "risk (%)", "treatment": 'arm: "A"', "outcome": "dépense, €"}
    experiment = load(save(f"{header}\n1,0,2,3\n4,1,5,6\n"), **names, covariates=["=1+1"])
    assert experiment.origin.columns == names
    assert experiment.covariates.to_dict("list") == {"=1+1": [3, 6]}


def test_only_picked_columns_are_read_and_ids_keep_their_text(save):
    path = save("ID,s,other\n007,1,x\n1234567890123456789,2,y\n")
    frame = read_table(Source(path), lambda header: header[:2], text=["id"]).frame
    assert frame.to_dict("list") == {"ID": ["007", "1234567890123456789"], "s": [1, 2]}


def test_ids_and_labels_that_are_plain_integers_are_read_as_integers(save):
    frame = read_table(Source(save(f"id,a\n{10**17 + 1},0\n5,1\n")), list, ["id", "a"]).frame
    assert frame.to_dict("list") == {"id": [10**17 + 1, 5], "a": [0, 1]}


CELLS = st.text('ab,;"\n\t é', max_size=6).map(lambda text: f"x{text}")


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1), st.sampled_from(",;\t"))
@pytest.mark.slow
def test_whatever_the_csv_module_writes_is_read_back(tmp_path_factory, rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("p", "q"), *rows])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode())
    frame = read_table(Source(path), lambda header: ["p", "q"]).frame
    assert list(frame.itertuples(index=False, name=None)) == rows
