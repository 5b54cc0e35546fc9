"""From the text of cells to numbers, node indices and labels."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from rrjax._util.text import setting
from rrjax.graphs.formats.source import Source, shown

_NUMBER = re.compile(
    r"[-+−]?(\d[\d.,]*|[.,]\d+|\d{1,3}( \d{3})+([.,]\d+)?)([eE][-+−]?\d+)?|[-+]?(?i:inf|infinity|nan)"
)
_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,17})(\.0*)?|[-+]?\d(\.\d+)?[eE]\+\d\d")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SPACED = re.compile(r"(?<![\d.,])\d{1,3}( \d{3})+(?![\d ])")  # thousands, as in 1 234,5
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?") for mark in ".,"}


def is_number(cell: str) -> bool:
    """Whether the cell looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_count(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 100


def is_serial(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1, as the numbers of rows and columns do."""
    return any(all(whole(cell) == i for i, cell in enumerate(cells, base)) for base in (0, 1))


def whole(cell: str) -> int | None:
    """The integer in "7", "7.0" or "7e+05". A padded code such as "007" is a name, not a number."""
    if not _WHOLE.fullmatch(cell):
        return None
    if "e" not in cell.lower():
        return int(cell.partition(".")[0])
    return int(float(cell)) if float(cell).is_integer() and abs(float(cell)) < 2**53 else None


def typed_labels(names: Sequence[str]) -> Sequence[Hashable]:
    """The names as integers if they all are integers; as a range if those count up."""
    if not all(map(_INTEGER.fullmatch, names)):
        return names
    ids = list(map(int, names))
    run = range(ids[0], ids[0] + len(ids)) if ids else range(0)
    return run if ids == list(run) else ids


def integers(source: Source, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """The cells as int64. `lines` has the line of each."""
    try:
        return np.array(cells, dtype=np.int64)
    except (ValueError, OverflowError):
        values = [int(cell) if is_count(cell) and len(cell) < 19 else whole(cell) for cell in cells]
    if None in values:
        at = values.index(None)
        raise source.error(f"expected a whole number of up to 18 digits, found {shown(cells[at])}", lines[at])
    return np.array(values, dtype=np.int64)


def indices(source: Source, cells: Sequence[str], lines: Sequence[int], nodes: range) -> np.ndarray:
    """The place of each cell's number in `nodes`, the ones that a header declares."""
    ids = integers(source, cells, lines)
    outside = (ids < nodes.start) | (ids >= nodes.stop)
    if outside.any():
        at = int(outside.argmax())
        raise source.error(
            f"node {ids[at]} is out of range: the header declares nodes {nodes.start} to {nodes.stop - 1}",
            lines[at],
        )
    return (ids - nodes.start).astype(np.int32)


def reals(
    source: Source,
    cells: Sequence[str],
    lines: Sequence[int],
    delimiter: str | None = None,
    *,
    hint: str = "",
) -> np.ndarray:
    """The cells as finite float64, from either decimal mark. `hint` is added to an error."""
    joined = "\0".join(cells)
    if " " in joined:
        joined = _SPACED.sub(lambda number: number[0].replace(" ", ""), joined)
        cells = joined.split("\0")
    plain = cells
    if source.decimal is None and "," in joined:
        source.decimal = _decimal_mark(source, cells, lines, delimiter)
    elif source.decimal is None and "." in joined and delimiter is not None:
        _check_points(source, cells, lines, delimiter)
    if cells and ("," in joined or "−" in joined or source.decimal == ","):
        mark = source.decimal or "."
        group = "," if mark == "." else "."
        plain = joined.replace("−", "-").split("\0")
        if group in joined:
            plain = [cell.replace(group, "" if _GROUPED[group].fullmatch(cell) else "?") for cell in plain]
            hint = hint or f"; {setting('decimal')} is taken to be {mark!r}"
        plain = [cell.replace(",", ".") for cell in plain]
    try:
        values = np.array(plain, dtype=np.float64)
    except ValueError:
        values = np.array([_real(cell) for cell in plain])
    if not np.isfinite(values).all():
        at = int(np.isfinite(values).argmin())
        found = shown(cells[at]) if cells[at] else "an empty cell"
        raise source.error(f"expected a finite number, found {found}{hint}", lines[at])
    return values


def _real(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _check_points(source: Source, cells: Sequence[str], lines: Sequence[int], delimiter: str) -> None:
    """Raises if the points may well group thousands, as in a column of 12.000, 1.234 and 17."""
    if any("." in cell and not _GROUPED["."].fullmatch(cell.replace("−", "-")) for cell in cells):
        source.decimal = "."
        return
    # A program that pads 12 to 12.000 does the same to 17.
    padded = any("." in cell and cell.endswith("0") for cell in cells)
    if delimiter == ";" or (padded and any(cell.isdigit() and cell != "0" for cell in cells)):
        at = next(i for i, cell in enumerate(cells) if "." in cell)
        raise source.error(
            f"the point in {shown(cells[at])} could mark decimals or thousands;"
            f" set {setting('decimal')} to '.' or ','",
            lines[at],
        )


def _decimal_mark(source: Source, cells: Sequence[str], lines: Sequence[int], delimiter: str | None) -> str:
    """Whether the commas in these numbers are decimal marks or group thousands."""
    doubtful = None
    for at, cell in enumerate(cells):
        if "," in cell and is_number(cell):
            if not _GROUPED[","].fullmatch(cell.replace("−", "-")):
                return ","
            if "." in cell or cell.count(",") > 1:
                return "."
            doubtful = at if doubtful is None else doubtful
    if doubtful is None:
        return "."
    if delimiter == ";" and not any("." in cell for cell in cells):
        return ","
    raise source.error(
        f"the comma in {shown(cells[doubtful])} could mark decimals or thousands;"
        f" set {setting('decimal')} to ',' or '.'",
        lines[doubtful],
    )
