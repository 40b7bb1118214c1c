"""Tell the rows of a table from the prose above and below it, and one table from several."""

import re
from itertools import pairwise

from jtod.errors import InputError
from jtod.files.cells import Row, Sheet, column, is_label, is_number, label_count, stem

# Words that people write where a gain should be.
NO_VALUE = re.compile(
    r"blocked|dark|off|shadow(ed)?|obstructed|nlos|no (signal|light|los|link|data|value)|missing"
    r"|not measured|error|fail(ed)?|invalid|saturated|unknown|tbd|nil|zero|true|false|n\.[ad]\.?"
    r"|\.\.\.|…|⋮",
    re.I,
)
_FILL = "write 0 if no light arrives, or delete it"
_REMARK = re.compile(r"source|notes?|date|author|units?|comments?|version", re.I)
_ANOTHER = re.compile(
    r"\W*((new|next) )?(slice|reali[sz]ation|run|trial|snapshot|frame|page|matrix|scenario|case"
    r"|sample|draw|time|t ?=|H\W*\d)(?![a-z])",
    re.I,
)
_DETECTORS = re.compile(r"\b(user|receiver|rx|pd|(photo)?detector|photodiode|row)s?(?![a-z])", re.I)


def body(rows: list[Row]) -> list[Row]:
    """The rows from the first of data to the last."""
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise InputError("found no table of numbers")
    widest = sorted(rows, key=lambda row: label_count(row.cells) - len(row.cells))
    data = (r for r in widest if all(map(is_number, r.cells[label_count(r.cells) :] or [""])))
    model = next(data, None)
    first = next(i for i, row in enumerate(rows) if not _is_prose(row, model))
    last = next(i for i in reversed(range(len(rows))) if not _is_prose(rows[i], model))
    return rows[first : last + 1]


def _is_prose(row: Row, model: Row | None) -> bool:
    if all(map(is_label, row.cells)):
        return True
    if model is None:
        return False
    labels, filled = label_count(model.cells), [cell for cell in row.cells if cell]
    if len(filled) == 1 and len(model.cells) > 1:
        return not is_number(filled[0]) and bool(
            re.search(r"[^\W\d_]{2}|\d[-/]\d+[-/]\d", filled[0])
        )
    # A sentence may hold whole numbers, but a row of data has no more words than its labels.
    words = sum(map(is_label, filled))
    if len(row.cells) != len(model.cells):
        return is_label(filled[0]) and words > labels
    return is_label(filled[0]) and words > labels + 1 and not any(map(_is_fraction, filled))


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not cell.isdigit()


def check_prose(sheet: Sheet, row: Row, rows: list[Row], start: int) -> None:
    """Refuse to drop `row` if it could be a row of the table `rows`, or code that changes it."""
    text, label = sheet.text(row), "".join(row.cells[:start])
    cells, width = row.cells[start:], len(rows[0].cells) - start
    labels = ["".join(other.cells[:start]) for other in rows]
    kin = bool(stem(label)) and stem(label) in map(stem, labels)
    if label and not cells and (kin or label in labels):
        raise InputError(f"line {row.line} ({row.cells[-1][:30]!r}) is empty; {_FILL}")
    words = [word for cell in row.cells for word in re.split(r"[\s;|]+|,(?! )", cell) if word]
    remark = bool(re.search("[:=]", text) or _REMARK.fullmatch(words[0] if words else ""))
    spelled = len(words) >= width > 1 and any(
        all(map(is_number, end)) and any(map(_is_fraction, end))
        for end in (words[-width:], words[:width])
    )
    worded = 0 < len(cells) <= width and (kin or all(map(NO_VALUE.fullmatch, cells)))
    if (
        worded
        or (not remark and (spelled or _goes_on(sheet, row, rows, start)))
        or (text.count("[") != text.count("]") and not re.fullmatch(r"\w+ ?= ?\[|\] ?;?", text))
    ):
        raise InputError(
            f"line {row.line} ({text[:40]!r}) may belong to the table, but is no row of it: write 0"
            f" where no light arrives, or set lines = [{rows[0].line}, {rows[-1].line}] to leave"
            " it out"
        )


def _goes_on(sheet: Sheet, row: Row, rows: list[Row], start: int) -> bool:
    """Whether a line of words has the form of the table's rows, and is no header."""
    cells, width = row.cells[start:], len(rows[0].cells) - start
    repeats = len(cells) == width > 1 and len(set(cells)) == 1
    if row.line < rows[0].line:
        before = [other.cells for other in sheet.rows if other.line == row.line - 1]
        headed = any(len(names) == len(row.cells) and names[-1] for names in before)
        return repeats and headed and any(row.cells[:start]) and cells[0].isalpha()
    if repeats or sheet.delimiter == " ":
        adjoins = row.line == rows[-1].line + 1
        return repeats or (adjoins and start > 0 and len(cells) == width > 1)
    if any(row.cells[:start]):
        longest = max(len(other.cells[0].split()) for other in rows)
        return 0 < len(cells) <= width and len(row.cells[0].split()) <= longest
    return len(cells) == width > 1 and not any(" " in cell for cell in cells)


def check_named_blanks(names: list[str], rows: list[Row], written: int) -> None:
    """A column with a name and no values may be a dark LED, so it is no margin."""
    width = max(len(row.cells) for row in rows)
    series = {stem(name) for name in names[:width] if stem(name)}
    surplus = sum(stem(name) in series for name in names) > width
    for index, name in enumerate(names if len(names) >= width else []):
        expected = index < written or (surplus and stem(name) in series)
        if name and expected and not any(column(rows, index)):
            raise InputError(f"column {index + 1} ({name[:30]!r}) is empty; {_FILL}")


def check_single(sheet: Sheet, rows: list[Row], labels: list[str]) -> None:
    """Refuse what gaps, comments or recurring labels show may be several matrices."""
    cuts = [i for i in range(1, len(rows)) if rows[i].line > rows[i - 1].line + 1]
    period = len(set(labels))
    if 1 < period < len(labels) and labels[period:] == labels[:-period] and stem(labels[0]):
        cuts = list(range(period, len(rows), period))
    if not cuts or period == len(rows):
        return
    taken = {row.line for row in rows}
    inside = (c for c in sheet.comments if rows[0].line < c.line < rows[-1].line)
    between = [sheet.text(comment) for comment in inside if comment.line not in taken]
    heights = {end - begin for begin, end in pairwise([0, *cuts, len(rows)])}
    alike = len(heights) == 1 and heights != {1} and not any(map(_DETECTORS.search, between))
    if alike or any(map(_ANOTHER.match, between)):
        first, cut, last = rows[0].line, cuts[0], rows[-1].line
        raise InputError(
            f"line {rows[cut].line} may begin another matrix: set lines ="
            f" [{first}, {rows[cut - 1].line}] for the first, or [{first}, {last}] if all are one"
        )
