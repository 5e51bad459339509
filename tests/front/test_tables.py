"""Tables as people save them give the clean file's numbers, or an error with the row."""

import numpy as np
import pytest

import compartc

FRAME = 'time day from 2024-01-01\nindex age = "0-4", "5-64", "65+"\ncompartments S\nflow S -> @ S\n'


@pytest.fixture
def read(tmp_path):
    def load(content, statement):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return compartc.loads(FRAME + statement, folder=tmp_path)

    return load


PEOPLE = "group,count\n0-4,1200.5\n5-64,35000\n65+,300\n"


@pytest.mark.parametrize("column", ['"count"', "2"])
@pytest.mark.parametrize(
    "content",
    [
        PEOPLE,
        PEOPLE.encode("utf-8-sig"),
        PEOPLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Población\n" + PEOPLE).encode("cp1252"),
        "group;count\n0-4;1200,5\n5-64;35000\n65+;300\n",
        "sep=;\ngroup;count\n0-4;1.200,5\n5-64;35.000\n65+;300\n",
        'group,count\n0-4,"1,200.5"\n5-64,"35,000"\n65+,300\n',
        "group;count\n0-4;1\xa0200,5\n5-64;35 000\n65+;300\n",
        "People by age,\n,\n" + PEOPLE.replace("\n5", "\n\n5") + "Total,36500.5\nSource: a census,\n",
        PEOPLE + ",36500.5\n",
        "Group , COUNT\n65+ ,300\n0–4,1200.5\n5 - 64,35000\n",
        "group count\n0-4 1200.5\n5-64 35000\n65+ 300\n",
    ],
)
def test_a_column(read, content, column):
    model = read(content, f'param p[age] = read("t.csv", {column})')
    assert model.parameters["p"].tolist() == [1200.5, 35000, 300]


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("1.5\n2\n3\n", ""),
        ("1.5,2,3\n", ""),
        ("65+,0-4,5-64\n3,1.5,2\n", ""),
        ("count\n1.5\n2\n3\n6.5\n", ""),
        ("count\n1,5\n2\n3\n", ', "count"'),
        ("65+,3\n0-4,1.5\n5-64,2\n", ""),
        ("0,1.5\n1,2\n2,3\n", ", 2"),
        ('"count"\n"1" 1.5\n"2" 2\n"3" 3\n', ', "count"'),
        ("count,group\n3,65+\n1.5,0-4\n2,5-64\n", ', "count"'),
    ],
)
def test_other_shapes_of_a_vector(read, content, arguments):
    assert read(content, f'param p[age] = read("t.csv"{arguments})').parameters["p"].tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2,3\n4,5,6\n7,8,10\n",
        "1,5;2;3\n4;5;6\n7;8;10\n",
        "1.5 2 3\n4 5 6\n7 8 10\n",
        "Contacts\n\n1.5,2,3\n4,5,6\n7,8,10\n",
        "V1,V2,V3\n1.5,2,3\n4,5,6\n7,8,10\n",
        ",0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,10\n",
        "0-4,5-64,65+\n1.5,2,3\n4,5,6\n7,8,10\n",
        "0-4,1.5,2,3\n5-64,4,5,6\n65+,7,8,10\n",
        "age,65+,0-4,5-64\n5-64,6,4,5\n65+,10,7,8\n0-4,3,1.5,2\n",
        "0-4,5-64,65+\n0-4,1.5,2,3\n5-64,4,5,6\n65+,7,8,10\n",
        ",0-4,5-64,65+,Total\n0-4,1.5,2,3,6.5\n5-64,4,5,6,15\n65+,7,8,10,25\nTotal,12.5,15,19,46.5\n",
        "1.5,2,3\n4,5,6\n7,8,10\n12.5,15,19\n",
    ],
)
def test_a_matrix(read, content):
    assert read(content, 'param C[age, age] = read("t.csv")').parameters["C"].tolist() == [
        [1.5, 2, 3],
        [4, 5, 6],
        [7, 8, 10],
    ]


def test_numbered_labels_are_matched_by_label(read):
    model = read(",2,1\n2,4,3\n1,2,1\n", 'index p = 1..2\nparam C[p, p] = read("t.csv")')
    assert model.parameters["C"].tolist() == [[1, 2], [3, 4]]


def test_a_list_of_links_needs_a_value_for_absent_rows(read):
    links = "from,to,rate\n1,2,0.5\n3,1,0.25\n"
    model = read(links, 'index p = 1..3\nparam M[p, p] = read("t.csv", "rate", 0)')
    assert model.parameters["M"].tolist() == [[0, 0.5, 0], [0, 0, 0], [0.25, 0, 0]]
    with pytest.raises(compartc.SpecError, match="E127"):
        read(links, 'index p = 1..3\nparam M[p, p] = read("t.csv", "rate")')


@pytest.mark.parametrize(
    ("content", "statement", "message"),
    [
        (PEOPLE.replace("35000", ""), 'p[age] = read("t.csv", "count")', "t.csv:3:.*column 2 is blank"),
        (PEOPLE.replace("35000", "35,000"), 'p[age] = read("t.csv", "count")', "row 3: it has 3 cells"),
        ('g,n\n"0-4",1,5\n"5-64",2,5\n"65+",3,5\n', 'p[age] = read("t.csv", "n")', "row 2: it has 3 cells"),
        (PEOPLE.replace("65+", "0-4"), 'p[age] = read("t.csv", "count")', "row 4: `0-4` appears twice"),
        ("a,1\nb,2\nc,3\n", 'p[age] = read("t.csv", 2)', "row 1: `a` is not a label"),
        ("1\n2\n3\n4\n", 'p[age] = read("t.csv")', "4 rows of data"),
        ("1,5\n2,5\n3,5\n", 'p[age] = read("t.csv")', "decimal commas"),
        ("g;n\n0-4;1,5\n5-64;2.5\n65+;3\n", 'p[age] = read("t.csv", "n")', "row 3: `2.5` has `.` for decimals"),
        ("1,2,3\n4,,6\n7,8,9\n", 'C[age, age] = read("t.csv")', "row 2: column 2 is blank"),
        ("1,2,3\n4,5,\n7,8,9\n", 'C[age, age] = read("t.csv")', "row 2: column 3 is blank"),
        ("65+,0-4,5-64\n1,2,3\n4,5,6\n7,8,9\n", 'C[age, age] = read("t.csv")', "only one side has labels"),
    ],
)
def test_what_is_unclear_is_an_error_with_its_row(read, content, statement, message):
    with pytest.raises(compartc.SpecError, match=message):
        read(content, f"param {statement}")


@pytest.mark.parametrize(
    "content",
    [
        "when,rain\n0,1\n14,3\n31,0.5\n",
        "when,rain\n31,0.5\n14,3\n0,1\n",
        "when,rain\n2024-01-01,1\n2024-01-15,3\n2024-02-01,0.5\nTotal,4.5\n",
        "when;rain\n01.01.2024;1\n15.01.2024;3\n01.02.2024;0,5\n",
        "when,rain\n1/1/2024,1\n1/15/2024,3\n2/1/2024,0.5\n",
        "when,rain\n1-Jan-2024,1\n15-Jan-2024,3\n1-Feb-2024,0.5\n",
        "when,rain\n2024-01-01 00:00:00,1\n2024-01-15T00:00,3\n2024-02-01,0.5\n",
    ],
)
def test_a_series(read, content):
    model = read(content, 'output a = interpolate("t.csv", "when", "rain")\noutput b = step("t.csv", 1, 2)')
    run = model.simulate(until=31, step=1)
    assert run["a"] == pytest.approx(np.interp(np.arange(32), [0, 14, 31], [1, 3, 0.5]))
    assert run["b"].tolist() == [1] * 14 + [3] * 17 + [0.5]


def test_labels_come_from_a_table(read):
    model = read("Title\n" + PEOPLE + "Total,1\n", 'index g = labels("t.csv", "group")\ncompartments X[g]')
    assert model.compartments == ("S", "X[0-4]", "X[5-64]", "X[65+]")


NUMBERED = "index p = 1..3\nindex q = 1..3\nparam "


@pytest.mark.parametrize(
    ("content", "statement", "expected"),
    [
        ('"","p","n"\n"1",3,10\n"2",1,20\n"3",2,30\n', 'x[p] = read("t.csv", "n")', [20, 30, 10]),
        ("id,from,to,n\n1,2,3,5\n2,3,1,6\n", 'x[p, p] = read("t.csv", "n", 0)', [0, 0, 0, 0, 0, 5, 6, 0, 0]),
        (",from,to,n\n0,2,3,5\n1,3,1,6\n", 'x[p, p] = read("t.csv", "n", 0)', [0, 0, 0, 0, 0, 5, 6, 0, 0]),
        ("q,p,n\n3,2,5\n1,3,6\n", 'x[p, q] = read("t.csv", "n", 0)', [0, 0, 0, 0, 0, 5, 6, 0, 0]),
        ("p,n\n1,\t4\n2,\t5\n3,\t6\n", 'x[p] = read("t.csv", "n")', [4, 5, 6]),
        ("Zone 2,5\nZone 1,4\n", 'x[z] = read("t.csv", 2)\nindex z = "Zone 1", "Zone 2"', [4, 5]),
        ("b,a\n5,4\n", 'x[z] = read("t.csv")\nindex z = a, b', [4, 5]),
        ('p,"n\n(people)"\n1,4\n2,5\n3,6\n', 'x[p] = read("t.csv", 2)', [4, 5, 6]),
    ],
)
def test_the_right_columns_are_the_labels(read, content, statement, expected):
    model = read(content, NUMBERED + statement)
    assert model.parameters["x"].ravel().tolist() == expected
    assert "W106" not in [warning.code for warning in model.warnings]


@pytest.mark.parametrize(
    ("content", "statement", "message"),
    [
        ("year,n\n2,1\n3,2\n4,3\n", 'x[p] = read("t.csv", "n")', "row 4: `4` is not a label"),
        ("p,n\n1,1\n3,2\n3,3\n", 'x[p] = read("t.csv", "n")', "row 4: the label `3` appears twice"),
        ("0-4,NA\n5-64,2\n65+,3\n", 'x[age] = read("t.csv", 2, 0)', "row 1: `NA`"),
        ('p,n,note\n1,1,"x\n2,2,y\n3,3,z\n', 'x[p] = read("t.csv", "n", 0)', "row 2: a quote"),
        ("p\tn\n1\t1.200\n2\t2.300\n3\t900\n", 'x[p] = read("t.csv", "n")', "could be 1200"),
        ("2.1\np;n\n1;1.200\n2;2.300\n3;900\n", 'x[p] = read("t.csv", "n")', "could be 1200"),
        ("q,1,2,3\n1,1,2,3\n2,4,5,6\n3,7,8,9\n", 'x[p, q] = read("t.csv")', "the table's rows are `q`"),
        (",1,2\n1,5,6\n2,7,8\n3,1,1\n", 'x[p, p] = read("t.csv")', "2 columns"),
    ],
)
def test_what_does_not_fit_is_not_read_by_position(read, content, statement, message):
    with pytest.raises(compartc.SpecError, match=message):
        read(content, NUMBERED + statement)


@pytest.mark.parametrize(
    ("content", "statement"),
    [
        ("n,group\n1,old\n2,adult\n3,young\n", 'x[age] = read("t.csv", "n")'),
        ("age,n\n65,1\n5,2\n0,3\n", 'x[age] = read("t.csv", "n")'),
        ("n,patch\n10,3\n20,1\n30,2\n", 'x[p] = read("t.csv", "n")'),
        ("city\nOslo\nLima\n", 'x[z] = 1\nindex z = labels("t.csv")'),
        ("g,n\nOslo,1\nOslo,2\noslo,3\n", 'x[z] = 1\nindex z = labels("t.csv", "g")'),
    ],
)
def test_doubtful_labels_get_a_warning(read, content, statement):
    assert "W106" in [warning.code for warning in read(content, NUMBERED + statement).warnings]


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("g\nOslo\nNew York\nSan Juan\n", ["Oslo", "New York", "San Juan"]),
        ("g,state,n\nOslo,x,1\nNew York,y,\n", ["Oslo", "New York"]),
        ("g,n\nAA,1\nAa,2\naa,3\nSubtotal,6\nSource: a survey,2020\n", ["AA", "Aa", "aa"]),
    ],
)
def test_no_label_is_lost(read, content, labels):
    model = read(content, 'index g = labels("t.csv", "g")\ncompartments X[g]')
    assert model.compartments[1:] == tuple(f"X[{label}]" for label in labels)


def test_a_row_with_a_time_is_not_a_total(read):
    model = read("kind,day,v\nx,0,6\nall,1,100\nx,2,7\n", 'output v = step("t.csv", "day", "v")')
    assert model.simulate(until=2, step=1)["v"].tolist() == [6, 100, 7]


def test_public_contact_data_reads_as_numpy_reads_it(corpora):
    folder = corpora / "contact"
    usa = "usa/United_States_country_level_{}_85.csv"
    matrix, people = usa.format("M_overall_contact_matrix"), usa.format("age_distribution")
    text = f"""compartments S
        flow S -> @ S
        index a = 1..85
        param C[a, a] = read("{matrix}"), pop[a] = read("{people}", 2)
        index b = labels("uk/population_16_derived.csv", "group_name")
        param D[b, b] = read("uk/contacts_matrix_all.csv")"""
    values = compartc.loads(text, folder=folder).parameters
    assert np.array_equal(values["C"], np.loadtxt(folder / matrix, delimiter=","))
    assert np.array_equal(values["pop"], np.loadtxt(folder / people, delimiter=",")[:, 1])
    assert np.array_equal(values["D"], np.loadtxt(folder / "uk/contacts_matrix_all.csv", delimiter=","))


@pytest.mark.parametrize(("option", "scale"), [("point", 1000), ("comma", 1)])
def test_the_option_in_the_hint_settles_the_decimal_mark(read, option, scale):
    content = 'group,day,count\n0-4,0,"21,500"\n5-64,1,"60,250"\n65+,2,"1,000"\n'
    with pytest.raises(compartc.SpecError, match=f'add "decimal {option}"'):
        read(content, 'param p[age] = read("t.csv", "count")')
    statements = f'param p[age] = read("t.csv", "count", "decimal {option}")\n'
    model = read(content, statements + f'output x = step("t.csv", "day", "count", "decimal {option}")')
    expected = [21.5 * scale, 60.25 * scale, scale]
    assert model.parameters["p"].tolist() == model.simulate(until=2, step=1)["x"].tolist() == expected
    assert compartc.loads(model.to_cmp()) == model


@pytest.mark.parametrize(
    ("dates", "option", "days"),
    [
        (("45292", "45323.5"), "excel dates", 31.5),
        (("01/01/2024", "01/02/2024"), "day first", 31),
        (("01/01/2024", "01/02/2024"), "month first", 1),
    ],
)
def test_an_option_says_how_dates_are_written(read, dates, option, days):
    model = read("date,y\n{},0\n{},1\n".format(*dates), f'output x = interpolate("t.csv", "date", "y", "{option}")')
    assert model.simulate(until=1)["x"][-1] == pytest.approx(1 / days)
    assert "W128" not in [warning.code for warning in model.warnings]
