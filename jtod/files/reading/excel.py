"""The cells of each sheet of an Excel workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from jtod.errors import InputError
from jtod.files.archives import parsing
from jtod.files.reading.cells import LOOKALIKES, Row, Sheet, Stored, Uncomputed, check_length


def sheets(data: bytes) -> dict[str, Sheet]:
    """The cells of each sheet that is not empty."""
    if not find_spec("openpyxl"):
        raise InputError("an .xlsx file needs openpyxl: install jtod's 'excel' extra")
    import openpyxl

    with parsing(".xlsx"):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached).worksheets
            for cached in (True, False)
        )
        # Libraries that compute nothing save 0 for each formula, and ask Excel to recalculate.
        blanks = (None, 0) if _awaits_calculation(data) else (None,)
        found = {v.title: list(_rows(v, f, blanks)) for v, f in zip(values, formulas, strict=True)}
    return {name: Sheet(rows) for name, rows in found.items() if rows}


def _awaits_calculation(data: bytes) -> bool:
    # openpyxl reports its own default where the file says nothing.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        books = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    return bool(re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', b"".join(books)))


def _rows(values: Any, formulas: Any, blanks: tuple[int | None, ...]) -> Iterator[Row]:
    def text(value: Any, written: Any) -> str:
        if value in blanks and written.data_type == "f":
            return Uncomputed("0")
        if type(value) in (int, float):
            return Stored(value)
        return "" if value is None else str(value).translate(LOOKALIKES).strip()

    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state a wrong size
    count = 0
    for line, (row, written) in enumerate(zip(values.values, formulas.rows, strict=True), 1):
        texts = [text(*cell) for cell in zip(row, written, strict=True)]
        if any(texts):
            count += 1
            check_length(count, "lines")
            yield Row(line, texts)
