import gzip
import io

import numpy as np
import pandas as pd
import pytest

from torchkmu._front.readers import Request, read

TABLE = "größe,weight\n1.5,60\n-1.75,82.25\n2,1000.5\n"
NAMES = ["größe", "weight"]
ROWS = [[1.5, 60], [-1.75, 82.25], [2, 1000.5]]
BARE = TABLE.partition("\n")[2]
GERMAN = TABLE.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame(ROWS, columns=NAMES)


@pytest.fixture
def read_table(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, Request(**options))

    return write_and_read


def savetxt(**options):
    text = io.StringIO()
    np.savetxt(text, ROWS, **options)
    return text.getvalue()


NAMED = {
    "commas": TABLE,
    "commas and spaces": TABLE.replace(",", " , "),
    "tabs": TABLE.replace(",", "\t"),
    "spaces": TABLE.replace(",", "   "),
    "bars": TABLE.replace(",", "|"),
    "semicolons": TABLE.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": TABLE.replace("1000.5", '"1,000.5"'),
    "German thousands": GERMAN.replace("1000", "1.000"),
    "French thousands": GERMAN.replace("1000", "1\u202f000"),
    "a minus sign": TABLE.replace("-", "\u2212"),
    "full-width digits": TABLE.replace("1.5", "\uff11\uff0e\uff15"),
    "CRLF": TABLE.replace("\n", "\r\n"),
    "CR": TABLE.replace("\n", "\r"),
    "no last line break": TABLE.rstrip(),
    "a delimiter after each line": TABLE.replace("\n", ",\n"),
    "a delimiter after each row": "größe,weight\n" + BARE.replace("\n", ",\n"),
    "empty rows": "\n" + TABLE.replace("\n", "\n\n,\n"),
    "a title": "Our survey\n\n" + TABLE,
    "a padded title": "Our survey,\n" + TABLE,
    "a title with a year": "Survey, 2024\n" + TABLE,
    "a title over spaces": "Survey 2024\n" + TABLE.replace(",", " "),
    "Excel's delimiter hint": "sep=;\n" + GERMAN,
    "an index": FRAME.to_csv(),
    "a shuffled index": FRAME.set_axis([7, 2, 9]).to_csv(),
    "an index saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "an index with nothing above it": FRAME.to_csv(index_label=False),
    "a printed frame": FRAME.to_string(),
    "a column of text": FRAME.assign(who=["Lee, A.", 'B "b"', "C\nD"]).to_csv(index=False),
    "np.savetxt": savetxt(header=" ".join(NAMES)),
    "gzip": gzip.compress(TABLE.encode()),
    "gzipped UTF-16": gzip.compress(GERMAN.encode("utf-16")),
    **{
        encoding: TABLE.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}
UNNAMED = {
    "commas": BARE,
    "a BOM": BARE.encode("utf-8-sig"),
    "semicolons and decimal commas": GERMAN.partition("\n")[2],
    "a title": "Our survey\n" + BARE,
    "np.savetxt": savetxt(),
    "comments": savetxt(header="first\nsecond"),
}


@pytest.mark.parametrize("form", NAMED)
def test_every_form_of_a_table_gives_the_same_rows_and_names(read_table, form):
    data = read_table(NAMED[form])
    assert (data.rows.tolist(), data.names) == (ROWS, NAMES)


@pytest.mark.parametrize("form", UNNAMED)
def test_a_table_without_a_header_keeps_its_first_row(read_table, form):
    data = read_table(UNNAMED[form])
    assert (data.rows.tolist(), data.names) == (ROWS, None)


@pytest.mark.parametrize("index", [True, False])
def test_a_data_frames_numbered_columns_are_no_row(read_table, index):
    assert read_table(pd.DataFrame(ROWS).to_csv(index=index)).rows.tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1,2,3", [[1, 2, 3]]),
        ("x\n1\n2\n", [[1], [2]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,0\n0,1\n", [[0, 0], [0, 1]]),
        ("1 200\n3 400\n", [[1, 200], [3, 400]]),
        ("2019,2020\n2001,2005\n", [[2019, 2020], [2001, 2005]]),
        ("day,x\n01.02.2024,1\n02.02.2024,2\n", [[1], [2]]),
        ("a\0,1\nb,2\n", [[1], [2]]),
        ("item 1,2\nitem 2,3\n", [[2], [3]]),
    ],
)
def test_small_tables_read_as_they_look(read_table, text, rows):
    assert read_table(text).rows.tolist() == rows


@pytest.mark.parametrize(
    ("text", "place", "answer", "rows"),
    [
        ("0,1\n5,7\n", "line 1 could", {"header": 1}, [[5, 7]]),
        ("0,1\n5,7\n", "line 1 could", {"header": 0}, [[0, 1], [5, 7]]),
        ("land,2019,2020\nA,5,7\n", "line 1 could", {"header": 1}, [[5, 7]]),
        ("400,410,420\n.5,.25,.5\n", "line 1 could", {"header": 1}, [[0.5, 0.25, 0.5]]),
        ("x\ty\n1,234\t2\n", "line 2, column x", {"decimal": "."}, [[1234, 2]]),
        ("x\ty\n1,234\t2\n", "line 2, column x", {"decimal": ","}, [[1.234, 2]]),
        ("x;y\n1.234;2\n", "line 2, column x", {"decimal": ","}, [[1234, 2]]),
        ("x\n1,5\n2,25\n", "line 2: '1,5'", {"decimal": ","}, [[1.5], [2.25]]),
        ("x,y\nm,kg\n1,2\n3,4\n", "line 2, column x", {"header": 2}, [[1, 2], [3, 4]]),
        ("a,b\n7,2,3\n4,5,6\n", "line 1 has 2 names", {"header": 0}, [[7, 2, 3], [4, 5, 6]]),
    ],
)
def test_an_ambiguous_table_names_the_place_and_the_option(read_table, text, place, answer, rows):
    with pytest.raises(ValueError, match=f"{place}.*--{next(iter(answer))}"):
        read_table(text)
    assert read_table(text, **answer).rows.tolist() == rows


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "1e999", "n/a", "#DIV/0!", "1_0", "10²", "5%"])
@pytest.mark.parametrize("line", [2, 3, 900])
def test_a_bad_cell_is_named_by_line_and_column(read_table, cell, line):
    lines = ["x,y", *["1.5,2.5"] * 900]
    lines[line - 1] = f"1.5,{cell}"
    with pytest.raises(ValueError, match=f"line {line}, column y"):
        read_table("\n".join(lines))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("oops,2\n3,4\n5,6\n", "line 1, column 1: 'oops'"),
        ("#DIV/0!,#REF!\n3,4\n5,6\n", "line 1, column 1: '#DIV/0!'"),
        ("#WERT!,2\n3,4\n5,6\n", "line 1, column 1: '#WERT!'"),
        ("NA,NA\n3,4\n5,6\n", "line 1, column 1: 'NA'"),
        (",0,1\n5.5,2,3\n6.5,2,3\n", "line 1, column 1: the cell is empty"),
        ("a,3\nb,1,2\nc,4,5\n", "line 1 has 2 cells"),
        ("x,y\n1,2\n3,4\n5\n", "line 4 has 1 cell,"),
        ("x,y\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 1 has 2 names, but the rows have 4"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3, column x"),
        ("x;y\n1,5;2,5\n3.5;4,5\n", "line 3, column x.*decimal mark"),
        ('x,y,t\n1,2,a\n3,4,"b\n5,6,c\n', "line 3: a quote"),
        ('"Big" survey\nx,y\n1,2\n', "line 1: a quote"),
        ("who,x\na,1\nb,2\nTotal,3\n", "line 4 holds the totals"),
        ("x,y\n", "no rows"),
        ("", "empty"),
        (gzip.compress(TABLE.encode())[:-9], "cut off"),
        (TABLE.encode("utf-16")[:-1], "--encoding"),
        (np.arange(9.0).tobytes(), "not text"),
        ("[[1, 2, 3], [4, 5, 6]]", "JSON"),
        ('{"id": "a", "v": [1, 2, 3]}\n', "JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_faulty_table_is_refused_with_the_cause(read_table, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read_table(content)


def test_every_line_that_is_no_row_is_reported(read_table):
    data = read_table('Café\nt,x\na,1\n\n"b\nc",2\n'.encode("cp1252"))
    assert data.rows.tolist() == [[1], [2]]
    assert data.notes == [
        "Read the text as Windows-1252. If names look wrong, pass --encoding.",
        "Skipped above the table: line 1.",
        "Took the column names from line 2.",
        "Skipped empty lines, which get no label, at line 4.",
        "A row runs over several lines, in quotes, at line 5.",
    ]


def test_each_column_left_out_has_its_reason(read_table):
    data = read_table(",who,gap,x,w\n0,a,,1,1\n1,b,,2,3\n", weights="w")
    assert data.names == ["x"]
    assert [(str(column), column.unfit) for column in data.left_out] == [
        ("1", "the index"),
        ("who", "not numbers"),
        ("gap", "empty"),
        ("w", "the weights"),
    ]


def test_a_column_that_counts_the_rows_is_pointed_out(read_table):
    text = "id,x\n" + "".join(f"{i},{i * i}\n" for i in range(1, 9))
    assert "Column id counts the rows" in read_table(text).notes[-1]


def test_another_code_page_can_be_named(read_table):
    assert read_table("вес\n1\n".encode("cp1251"), encoding="cp1251").names == ["вес"]


@pytest.mark.parametrize(
    ("typed", "row"),
    [
        (["c,a"], [3, 1]),
        (["C", " a"], [3, 1]),
        (["2-3"], [2, 3]),
        (["4,a"], [4, 1]),
        (["d,e"], [4]),
        (["1"], [5]),
    ],
)
def test_columns_are_chosen_by_name_or_else_by_position(read_table, typed, row):
    data = read_table('a,b,c,"d,e",1\n1,2,3,4,5\n', columns=typed, header=1)
    assert data.rows.tolist() == [row]


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("z", "no column 'z'. The columns are a, b, b"),
        ("0", "from 1 to 3"),
        ("1-999999999", "from 1 to 3"),
        ("a,1", "twice"),
        ("b", "columns 2, 3 are all called b"),
    ],
)
def test_a_wrong_choice_of_columns_says_what_there_is(read_table, typed, message):
    with pytest.raises(ValueError, match=message):
        read_table("a,b,b\n1,2,3\n", columns=[typed])


def test_a_models_columns_are_found_in_any_order(read_table):
    assert read_table("y,z,X\n1,2,3\n", match=["x", "y"]).rows.tolist() == [[3, 1]]
    with pytest.raises(ValueError, match="needs a column called x"):
        read_table("y,z\n1,2\n", match=["x", "y"])


def test_a_cell_cannot_send_commands_to_the_terminal(read_table):
    with pytest.raises(ValueError, match="line 3") as caught:
        read_table("x,y\n1,2\n3,\x1b[2J\n")
    assert str(caught.value).isprintable()
