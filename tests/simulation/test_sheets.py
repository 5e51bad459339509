import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from compartc._simulation import documents, sheets
from compartc._simulation.sheets import Part, Sheet, csv_pieces


def as_csv(table, header=None):
    sheet = Sheet(header or [f"c{i}" for i in range(table.shape[1])], len(table), lambda rows: [Part(table[rows])])
    return b"".join(csv_pieces([sheet])).decode()


numbers = st.floats(allow_nan=False) | st.integers(-5, 5).map(float) | st.integers(-(2**60), 2**60).map(float)


@settings(max_examples=80, derandomize=True, deadline=None)
@given(arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=2, max_side=12), elements=numbers))
def test_every_number_reads_back_exactly(table):
    np.testing.assert_array_equal(np.loadtxt(io.StringIO(as_csv(table)), delimiter=",", skiprows=1, ndmin=2), table)


def test_numbers_are_short_and_a_missing_one_is_blank():
    table = np.array([[999.0, 0.1, -0.0, np.nan, 1e300, -2.2250738585072014e-308]])
    assert as_csv(table).splitlines()[1] == "999,0.1,0,,1e+300,-2.2250738585072014e-308"


def test_the_text_does_not_depend_on_how_rows_are_cut(monkeypatch):
    table = np.random.default_rng(0).integers(0, 9, (300, 3)) / np.repeat([1, 4, 1], 100)[:, None]
    whole = as_csv(table)
    monkeypatch.setattr(sheets, "_CSV_CELLS", 70)
    assert as_csv(table) == whole


def test_text_is_quoted_and_no_spreadsheet_runs_it():
    texts = ['C[a,"b"]', "=1+1", "-I", "é\n\0x"]
    rows = list(csv.reader(io.StringIO(as_csv(np.array([texts], dtype=object), texts))))
    assert rows == [['C[a,"b"]', "'=1+1", "'-I", "é  x"]] * 2


@pytest.mark.parametrize("piece", [1, 5, 9, 1000])
def test_json_is_the_same_however_it_is_cut(piece, monkeypatch):
    monkeypatch.setattr(documents, "_PIECE", piece)
    document = {'a"': {"b": np.arange(28.0).reshape(7, 4) / 3, "c": {}}, "d": np.array([np.nan, 1]), "e": None}
    expected = {'a"': {"b": document['a"']["b"].tolist(), "c": {}}, "d": [None, 1.0], "e": None}
    assert b"".join(documents.json_pieces(document)).decode() == json.dumps(expected) + "\n"
