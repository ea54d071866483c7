import datetime
import zipfile

import openpyxl
import pytest

from stochupd.core.errors import InputError
from stochupd.io.tables import TableOptions, read_table

ROWS = [["f1", "f2 (Hz)"], [1.5, 2], [2.5, -3.25]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Frame tests", datetime.date(2020, 5, 12)], [], *([None, *row] for row in ROWS)],
        [["f1", "f2"], ["Hz", "Hz"], ["1,5", "2"], [], [2.5, "-3,25"]],
        [["day", "f1", "f2"], *([datetime.date(2020, 5, 12), *row] for row in ROWS[1:])],
    ],
)
def test_the_only_sheet_with_numbers_is_read(tmp_path, rows):
    path = workbook(tmp_path, notes=[["Measured by the laboratory"]], tests=rows)
    assert read_table(path.rename(tmp_path / "book.dat")).select(["f1", "f2"]).tolist() == ROWS[1:]


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, before=ROWS, after=[["f1"], [9.5]])
    with pytest.raises(InputError, match="several sheets: before, after"):
        read_table(path)
    for sheet in ("After", 2):
        assert read_table(path, TableOptions(sheet=sheet)).values.tolist() == [[9.5]]
    with pytest.raises(InputError, match="Did you mean 'after'"):
        read_table(path, TableOptions(sheet="afterr"))


def test_a_formula_without_a_saved_result_is_missing(tmp_path):
    table = read_table(workbook(tmp_path, tests=[*ROWS, [1.0, "=A1*2"]]))
    with pytest.raises(InputError, match=r"row 4 \(column f2\)"):
        table.select(["f2"])


def test_a_far_off_cell_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path, tests=ROWS))
    book["tests"]["XFD1048576"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="up to its cell XFD1048576"):
        read_table(tmp_path / "book.xlsx")


def test_a_damaged_workbook_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook")
    with pytest.raises(InputError, match="cannot be read as Excel"):
        read_table(tmp_path / "book.xlsx")
