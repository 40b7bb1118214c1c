"""Find the files that a pattern such as "tx{led}_rx{detector}.csv" or "H_{sample}.csv" names."""

import os
import re
from pathlib import Path

from jtod.errors import InputError

PLACEHOLDER = re.compile(r"\{(led|detector|sample)(?::0?(\d)d?)?\}")

Numbers = dict[str, int]
Matches = list[tuple[Path, Numbers]]


def is_pattern(path: Path) -> bool:
    """Whether `path` stands for several files."""
    return bool(re.search(r"\{\w+(:\w*)?\}", str(path))) and not os.path.exists(path)


def placeholders(pattern: Path) -> set[str]:
    """The names in braces."""
    return {name for name, _ in PLACEHOLDER.findall(str(pattern))}


def split(pattern: Path) -> tuple[Path, tuple[str, ...]]:
    """The folder in which the search begins, and the parts of the pattern below it."""
    fixed = next(i for i, part in enumerate(pattern.parts) if PLACEHOLDER.search(part))
    while fixed and not Path(*pattern.parts[:fixed]).is_dir():  # it may differ in letter case
        fixed -= 1
    return Path(*pattern.parts[:fixed]), pattern.parts[fixed:]


def find(pattern: Path, known: Numbers) -> tuple[Matches, list[Numbers]]:
    """The files that have the `known` numbers, and the numbers of every file and folder seen."""
    folder, parts = split(pattern)
    found: Matches = [(folder, known)]
    seen: list[Numbers] = []
    for depth, part in enumerate(parts, 1):
        found = [match for path, numbers in found for match in _matches(path, part, numbers)]
        if depth < len(parts):
            found = [(path, numbers) for path, numbers in found if path.is_dir()]
        seen += [numbers for _, numbers in found]
    if not found:
        raise InputError("no file matches this pattern")
    return found, seen


def _matches(folder: Path, part: str, known: Numbers) -> Matches:
    """The entries of `folder` that fit `part` in any letter case, as they would on Windows."""
    pieces = PLACEHOLDER.split(part)
    texts, ends, widths = pieces[::3], pieces[1::3], pieces[2::3]
    touching = [i for i in range(1, len(ends)) if not texts[i]]
    if any(not widths[i - 1] and not widths[i] for i in touching):
        raise InputError("two numbers with nothing between them need a width, as in {led:02}")
    digits = [rf"(\d{{{width}}})" if width and touching else r"(\d+)" for width in widths]
    form = "".join(re.escape(text) + d for text, d in zip(texts, [*digits, ""], strict=True))
    matches = []
    for name in sorted(os.listdir(folder)):
        if match := re.fullmatch(form, name, re.I | re.ASCII):
            numbers, pairs = dict(known), list(zip(ends, map(int, match.groups()), strict=True))
            if all(numbers.setdefault(end, number) == number for end, number in pairs):
                matches.append((folder / name, numbers))
    return matches
