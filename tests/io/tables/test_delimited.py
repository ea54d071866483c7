import numpy as np
import pandas as pd
import pytest

from stochupd.core.errors import InputError
from stochupd.io.tables import TableOptions, read_table
from tests.io.files import save

VALUES = [[1.5, -20.25], [2.0, 0.003], [3.125, 4000.0]]
PLAIN = "f1,f2\n1.5,-20.25\n2,0.003\n3.125,4000\n"
BODY = PLAIN.partition("\n")[2]

SAME = {
    "plain": PLAIN,
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR CR LF": PLAIN.replace("\n", "\r\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "Ctrl-Z": PLAIN + "\x1a",
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "comma and tab": PLAIN.replace(",", ",\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": 'f1,f2\n"1,5","-20,25"\n2,"0,003"\n"3,125",4000\n',
    "trailing separators": PLAIN.replace("\n", ",\n") + ",,\n,,\n",
    "trailing separators below the header": "f1,f2\n" + BODY.replace("\n", ",\n"),
    "title": "Tests of 12 May 2020, frame 3\n\n" + PLAIN,
    "padded title": "Report,\n,\n" + PLAIN,
    "settings": "Operator,Ito\nGain,2.5\nChannels,2\n" + PLAIN,
    "long preamble": "".join(f"Setting {n}: on\n" for n in range(300)) + PLAIN,
    "sep line": "sep=,\n" + PLAIN,
    "comments": "# a, b\n% c\nf1,f2\n1.5,-20.25  # first\n#9,9\n2,0.003\n\n  \n3.125,4000",
    "commented header": "# measured\n# f1 f2\n" + BODY.replace(",", " "),
    "rule": "f1  f2\n--- ---\n" + BODY.replace(",", " "),
    "footer": PLAIN + "End of data\n",
    "unit row": "f1,f2\nHz,Hz\n" + BODY,
    "unit row of dashes": "f1,f2\n-,-\n" + BODY,
    "group row": "Frequencies,\nf1,f2\n[Hz],[Hz]\n" + BODY,
    "units in names": "F1 (Hz)  F2 [Hz]\n" + BODY.replace(",", " "),
    "units after names": "f1_Hz,f2 / Hz\n" + BODY,
    "other order": " F2 , f1\n-20.25,1.5\n0.003,2\n4000,3.125\n",
    "index": ",f1,f2\n0,1.5,-20.25\n1,2,0.003\n2,3.125,4000\n",
    "R's row names": '"f2" "f1"\n"1" -20.25 1.5\n"2" 0.003 2\n"3" 4000 3.125\n',
    "labels": 'id,f1,f2,note\nrun 1,1.5,-20.25,"a, b"\nrun 2,2,0.003\nrun 3,3.125,4000,12 May\n',
    "Fortran": "f1 f2\n0.15D+01 -.2025d2\n+2. 3.0E-003\n0.3125+001 4E3\n",
    "run together": "f1 f2\n 1.500E+00-2.025E+01\n 2.000E+00 3.000E-03\n 3.125E+00 4.000E+03\n",
    "typography": "ｆ１,f2\n１.５,−20.25\n2,\xa00.003\n3.125,4000\n",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_table(tmp_path, text):
    assert read_table(save(tmp_path, text)).select(["f1", "f2"]).tolist() == VALUES


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((one, "Größe") for one in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("cp1252", "Größe"),
        ("cp1252", "é"),
        ("cp932", "一次の固有振動数"),
        ("cp1251", "Первая частота"),
    ],
)
def test_names_survive_the_encoding(tmp_path, encoding, name):
    table = read_table(save(tmp_path, f"{name},f2\n{BODY}", encoding=encoding))
    assert table.select([name, "f2"]).tolist() == VALUES


def test_units_are_parted_from_names(tmp_path):
    text = "a (m/s²),phi(2),a_g,time_ms,Mode 1\n1.5,2,3,4,5\n"
    table = read_table(save(tmp_path, text, encoding="cp1252"))
    assert table.names == ("a", "phi(2)", "a_g", "time", "Mode 1")
    assert table.units == ("m/s²", "", "", "ms", "")


def test_the_header_that_pandas_gives_nameless_columns_is_not_data(tmp_path):
    values = np.arange(12).reshape(4, 3) + 0.5
    for index in (True, False):
        pd.DataFrame(values).to_csv(tmp_path / "a.csv", index=index)
        assert read_table(tmp_path / "a.csv").values[:, -3:].tolist() == values.tolist()


def test_numbers_can_name_columns(tmp_path):
    table = read_table(save(tmp_path, "time,101,102\n0.0,1.5,2.5\n0.1,3.5,4.5\n"))
    assert table.select(["102", 2]).tolist() == [[2.5, 1.5], [4.5, 3.5]]


def test_what_is_left_out_is_noted(tmp_path):
    table = read_table(save(tmp_path, "Title\nf1,f2\n1.5,2\n,\n3,4\nSource: laboratory\n"))
    assert table.notes == (
        "Left out line 1 as a title.",
        "Left out line 6 as a footer.",
        "Left out 1 blank or comment line(s) among the numbers.",
    )
    assert "1 blank" in read_table(save(tmp_path, "f1\n\n1.5\n2.5\n")).notes[0]


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#DIV/0!", "inf", "1e999", "-", "*****"])
def test_missing_values_are_named_and_dropped_only_on_request(tmp_path, gap):
    table = read_table(save(tmp_path, PLAIN.replace("1.5", gap)))
    with pytest.raises(InputError, match=r"1 of 3 rows .* line 2 \(column f1\)"):
        table.select(["f1", "f2"])
    assert table.select(["f1", "f2"], drop_missing=True).tolist() == VALUES[1:]
    assert len(table.select(["f2"])) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("f1,f2\n", "no rows of numbers"),
        (PLAIN.replace("1.5", "about 1.5"), "line 2, column f1: 'about 1.5' is not a number"),
        ("f1\nabout 1.5\n2.5\n3.5\n", "line 2: 'about 1.5'"),
        ("f1\n1.5O\n2.5\n3.5\n", "line 2, column f1"),
        ("f1\n2.5\n10²\n3.5\n", "line 3, column f1"),
        ("f1\n2.5\n1_000\n3.5\n", "line 3, column f1"),
        (PLAIN.replace("1.5", "1.5 Hz"), "units in the header"),
        ('f1,f2\n"1,234.5",2\n3.5,4\n', "thousands separators"),
        ("f1;f2\n12.345;1,5\n13.456;2,5\n", "thousands separators"),
        (PLAIN.replace("2,0.003", "2"), "line 3: '2' has 1 cell"),
        (PLAIN.replace("2,0.003", "2,0,003"), "line 3: .* has 3 cell"),
        (PLAIN + "4.5", r"line 5 \(cut short\)"),
        (PLAIN + PLAIN, "line 5, column f1: 'f1' is not a number"),
        ("n,f1\n1,1.5\n2,2.5\nMean,2.0\n", "line 4: 'Mean' looks like a summary"),
        ("f1,f1\n1.5,2\n", "columns 1, 2 are all called 'f1'"),
        ("f_one,g\n1.5,2\n", "no column 'f1'"),
        ("1,5\n2,25\n", "two possible readings"),
        ("f1\tf2\n1,234\t5,678\n", "two possible readings"),
        ("f1,f2\n0,01,1,5\n0,02,1,25\n", "both as decimal marks and as separators"),
        (bytes(range(256)) * 9, "neither text nor"),
    ],
)
def test_refusals_name_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_table(save(tmp_path, text)).select(["f1"])


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("f\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,05\n2,25\n", {}, [[1.05], [2.25]]),
        ("1,-5\n2,25\n", {}, [[1, -5], [2, 25]]),
        ("1,234;5,678\n", {}, [[1.234, 5.678]]),
        ("2 0.01 7\n1.5\n2.5\n", {"skip_lines": 1}, [[1.5], [2.5]]),
    ],
)
def test_the_file_or_an_option_settles_a_doubt(tmp_path, text, options, values):
    assert read_table(save(tmp_path, text), TableOptions(**options)).values.tolist() == values


def test_a_decimal_comma_after_many_zeros_is_found(tmp_path):
    table = read_table(save(tmp_path, "0;0\n" * 1001 + "0,5;1\n" + "0;0\n" * 999))
    assert table.select([1, 2]).sum(axis=0).tolist() == [0.5, 1]


def test_a_bad_cell_deep_in_a_long_file_is_found_by_line(tmp_path):
    table = read_table(save(tmp_path, "a,b\n" + "1.5,2\n" * 45_000 + "1.5,x\n" + "1.5,2\n" * 9))
    with pytest.raises(InputError, match="line 45002, column b"):
        table.select(["b"])
    assert table.select(["a"]).sum() == 1.5 * 45_010


def test_names_that_differ_only_in_case_stay_apart(tmp_path):
    assert read_table(save(tmp_path, "k,K\n1.5,2.5\n")).select(["K", "k"]).tolist() == [[2.5, 1.5]]


def test_real_measurements(data):
    for name, options in (
        ("frame4_a.txt", {}),
        ("silverbox.csv", {"delimiter": ",", "skiprows": 1}),
    ):
        table = read_table(data / "measured" / name)
        columns = range(table.values.shape[1])
        assert np.array_equal(table.values, np.loadtxt(table.path, usecols=columns, **options))
    assert table.names == ("V1", "V2")
