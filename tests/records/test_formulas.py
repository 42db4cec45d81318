import openpyxl
import pytest

from jaxrel import read_records


def test_a_formula_without_a_saved_value_is_not_an_empty_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in (["installed_on", "failed_on"], ["2020-01-05", "2021-03-20"], ["2020-01-05", "=B2"]):
        book.active.append(row)
    book.save(tmp_path / "register.xlsx")
    with pytest.raises(ValueError, match="formula in cell B3 has no saved value"):
        read_records(tmp_path / "register.xlsx", as_of="2024-01-01", time_unit="years")
