"""The keys that every data file has."""

from typing import Literal

from pydantic import Field, PositiveInt

from stochupd.core.table import Table
from stochupd.io.tables import TableOptions


class DataFileTable(Table):
    sheet: PositiveInt | str | None = None
    """The worksheet, by name or by number, if several hold numbers."""
    variable: str | None = None
    """The array of a .mat, .npz, NetCDF or Zarr file, if it holds several."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file can be read with either."""
    skip_lines: int = Field(0, ge=0)
    """Lines to leave out at the top, if they could be taken for data."""

    @property
    def table_options(self) -> TableOptions:
        return TableOptions(self.sheet, self.variable, self.decimal, self.skip_lines)
