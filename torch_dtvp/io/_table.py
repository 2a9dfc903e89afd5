"""Read a table of numbers as spreadsheets, MATLAB and NumPy save it."""

import csv
import itertools
import json
import re

import numpy as np

# A spreadsheet's error, such as #DIV/0!, is a bad cell and no comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]))")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)


def _decode(data: bytes) -> str:
    # Only a title can hold anything but ASCII, so its code page does not matter.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").replace("\x1a", "")


def _delimiter(lines: list[str]) -> str | None:
    """None stands for white space."""
    for candidate in ";\t":
        if any(candidate in line.strip() for line in lines):
            return candidate
    # Numbers parted by spaces alone: any comma among them is a decimal one.
    if any(re.search(r'[\d"]\s+[-+\w."]', line) for line in lines):
        return None
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_words(line: str) -> bool:
    return any(character.isalpha() for character in _NUMBER.sub("", line))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))


def _are_coordinates(cells: list[str]) -> bool:
    """They only rise or only fall, unlike the rim of a kernel, and are whole, or reach zero, or are evenly spaced."""
    if not cells or not all(_NUMBER.fullmatch(cell) for cell in cells):
        return False
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    steps = np.diff(values)
    is_even = len(values) > 3 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    return bool(((steps > 0).all() or (steps < 0).all()) and (is_even or values.min() <= 0 or not (values % 1).any()))


def _with_named_rows(rows: list[tuple[int, str]]) -> dict[int, list[str]] | None:
    """The values, if under any titles each row is a word and then numbers."""
    delimiter = _delimiter([rows[-1][1].rstrip("; ")])
    table = {n: _cells(line.rstrip("; "), delimiter) for n, line in rows}
    body = dict(itertools.dropwhile(lambda row: len(row[1]) < 2 or _is_words(" ".join(row[1][1:])), table.items()))
    if len(body) < 2:
        return None
    (_, header), *others = body.items()
    if len(others) == len(header) - 1 > 1 and _are_coordinates(header[1:]) and not _NUMBER.fullmatch(header[0]):
        body = dict(others)
    is_named = all(cells and _is_words(cells[0]) and not cells[0].startswith("#") for cells in body.values())
    return {n: cells[1:] for n, cells in body.items()} if is_named else None


def _are_labels(cells: list[str], rest: list[list[str]], certain: bool, place: str) -> bool:
    """Whether a first row or column holds the numbers that pandas and R give to columns and rows, and not values."""
    if not _counts(cells) or cells == rest[0] or (len(cells) < 3 and not certain):
        return False
    decimals = [not cell.lstrip("+-").isdigit() for row in rest for cell in row]
    # A writer that spells one whole value as 1.0 would spell the others so too.
    spelled_out = any(re.fullmatch(r"-?\d+[.,]0+(e[-+]0+)?", cell) for row in rest for cell in row)
    signs = sum([len(cells) >= 5, len(rest) == len(cells), all(decimals), spelled_out])
    if not certain and signs < 2 and (signs or any(decimals)):
        raise ValueError(
            f"{place} counts {', '.join(cells[:3])}, so it could hold labels or values: "
            f"delete it if they are labels, or write {cells[0]}.0 for {cells[0]} if they are values"
        )
    return certain or signs >= 2


def _without_labels(table: dict[int, list[str]], titled: bool) -> dict[int, list[str]]:
    (line, header), *others = table.items()
    corner = len(others) > 1 and len(header) == len(others[0][1]) - 1  # as R leaves it out
    rows = [cells for _, cells in others]
    if len(others) > 1 and not header[0]:  # the corner between labels on both sides, or else a missing value
        is_corner = _are_coordinates(header[1:]) and _are_coordinates([cells[0] for cells in rows])
        return {n: cells[1:] for n, cells in others} if is_corner else table
    if len(others) > 1 and _are_labels(header, rows, corner, f"line {line}"):
        table, titled = dict(others), corner
    columns = [list(column) for column in zip(*table.values(), strict=False)]
    if len(columns) > 2 and _are_labels(columns[0], columns[1:], titled and len(table) > 1, "the first column"):
        return {n: cells[1:] for n, cells in table.items()}
    return table


def _with_plain_rows(rows: list[tuple[int, str]]) -> dict[int, list[str]]:
    count = len(rows)
    # A title has more words than numbers, or stands alone; a row of numbers with a slip in it is no title.
    while rows and _is_words(rows[0][1]) and not _NUMBER.fullmatch(re.split(r"[\s;,]", rows[0][1].strip())[0]):
        title = rows.pop(0)
        if len([cell for cell in re.split(r"[\s;,]+", title[1]) if "." in cell and _NUMBER.fullmatch(cell)]) > 1:
            raise ValueError(f"line {title[0]} mixes words and numbers: remove the words, or start a title with #")
    if not rows:
        raise ValueError("it holds no numbers: pass a text table, an image, or a .npy")
    delimiter = _delimiter([line.rstrip("; ") for _, line in rows])
    table = {n: _cells(line.rstrip("; "), delimiter) for n, line in rows}
    while all(cells and not cells[0] for cells in table.values()):  # empty columns on the left
        table = {n: cells[1:] for n, cells in table.items()}

    if delimiter == "," and all(re.fullmatch(r"-?0,\d\d+", line) for _, line in rows):
        raise ValueError(f"line {rows[0][0]} could be one number with a decimal comma, or two: write decimal points")
    return _without_labels(table, titled=len(rows) < count)


def read_table(data: bytes) -> np.ndarray:
    lines = enumerate((line.strip(" []") for line in _decode(data).splitlines()), start=1)
    rows = [(n, line) for n, line in lines if line.strip(' \t,;"\xa0') and not _COMMENT.match(line)]
    table = (rows and _with_named_rows(rows)) or _with_plain_rows(rows)
    first, width = next((n, len(cells)) for n, cells in table.items())
    for n, cells in table.items():
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"line {n} holds {cell!r}, which is not a number: correct it, or write 0 for an empty cell"
                )
        if len(cells) != width:
            raise ValueError(
                f"line {n} has {len(cells)} values but line {first} has {width}: make the rows equally long"
            )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in table.values()])
