"""Adjacency and weight matrices as text tables, with or without labels."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from rrjax._util.text import setting
from rrjax.graphs.formats import fields, tables
from rrjax.graphs.formats.source import Listing, Source, shown
from rrjax.graphs.formats.tables import Table

_TRUTH = {"true": "1", "false": "0"}
MISSING = ("na", "nan", "-", "n/a", "#n/a")
_WORDS = {"": "0", **_TRUTH, **dict.fromkeys(MISSING, "0")}
_PROSE = re.compile(
    r"(?i)the|of|by|for|with|from|matrix|adjacency|weights?|couplings?|graph|network|nodes|.*[:=]"
)
_SET_FORMAT = "set format (--format) to matrix or edgelist"


@dataclasses.dataclass(frozen=True)
class Frame:
    """Where in a table a square matrix stands."""

    size: int
    left: int  # its first column
    column_names: list[str] | None
    has_row_names: bool


def is_entry(cell: str) -> bool:
    return fields.is_number(cell) or cell.lower() in _WORDS


def _are_words(texts: list[str]) -> bool:
    """Whether too many cells are no entries for them to be mistakes."""
    return 0 < len(texts) >= 2 * sum(map(is_entry, texts))


def _has_numbers_for_labels(table: Table, top: list[str], side: list[str], left: int) -> bool:
    """Whether the first row and column, with a number in the corner, are labels. Speaks up if they may be."""
    ids = [fields.whole(name) for name in top[1:]]
    if len(ids) < 3 or None in ids or len(set(ids)) < len(ids):
        return False
    if 2 * sum(fields.whole(name) == i for name, i in zip(side[1:], ids, strict=False)) < len(side):
        return False
    inside = [row.cells[left + 1 :] for row in table.head[1:]]
    entries = {fields.whole(cell) for row in inside for cell in row if fields.is_number(cell)} - {0}
    if top[0].lower() in MISSING and not any(
        row[i].lower() in MISSING for i, row in enumerate(inside) if row[i:]
    ):
        return True
    unlike = entries in ({1}, {-1, 1}, {None}) or (None in entries and len(entries) <= 3)
    if entries and (unlike or ids == list(range(ids[0] or 0, (ids[0] or 0) + len(ids)))):
        table.source.warn(
            f"the first row and column are read as {'labels' if unlike else 'entries'}, but could be"
            f" {'entries' if unlike else 'labels'}; to settle it,"
            f" set {setting('header')} to true or false",
            table.head[0].line,
        )
    return unlike


def find_frame(table: Table) -> Frame | None:
    """The one way in which the table is a square matrix, if there is one."""
    head, header = table.head, table.source.options.header
    if not head:
        return None
    used = [i for i in range(len(head[0].cells)) if any(row.cell(i) for row in head)]
    height = sum(1 for _ in itertools.islice(table.splitter.rows(head[0].start), len(head[0].cells) + 2))
    # First without the empty columns at either side, which a spreadsheet may add; then with them.
    for left, right in ((used[0], used[-1] + 1), (0, len(head[0].cells))):
        top, side = head[0].cells[left:right], [row.cells[left] for row in head if left < len(row.cells)]
        width = right - left
        words_on_top, words_at_side = _are_words(top[1:]), _are_words(side[1:])
        same = len(set(side[1:])) == len(side) - 1 > 0 and set(side[1:]) <= set(top[1:])
        if height == width and header is not False:
            corner = not top[0] or not is_entry(top[0])
            if (
                header
                or (words_on_top and words_at_side)
                or (corner and (same or words_on_top or words_at_side))
                or _has_numbers_for_labels(table, top, side, left)
            ):
                return Frame(width - 1, left + 1, top[1:], True)
        if height == width and not header and not words_on_top:
            return Frame(width, left, None, False)
        if height == width + 1 and header is not False and (header or words_on_top or fields.is_serial(top)):
            return Frame(width, left, top, False)
        if height == width - 1 and not header and not any(map(is_entry, side)):
            return Frame(height, left + 1, None, True)
    return None


def is_matrix(table: Table, frame: Frame) -> bool:
    """Whether a table that has the shape of a matrix is one, and not an edge list."""
    source, names = table.source, frame.column_names
    body = table.head[1:] if names else table.head
    entries = [row.cells[frame.left : frame.left + frame.size] for row in body]
    if not body or any(len(row) < frame.size for row in entries):
        return frame.size > 3 and not tables.end_columns(names or ())
    if frame.has_row_names and names and {row.cells[frame.left - 1] for row in body} <= set(names):
        return frame.size > 1 or not table.head[0].cells[frame.left - 1]
    if tables.end_columns(names or table.commented_names() or ()):
        return False
    if frame.size > 3:
        return 2 * sum(all(map(is_entry, row)) for row in entries) > len(entries)
    if not all(is_entry(cell) for row in entries for cell in row):
        return False
    if frame.has_row_names and not fields.is_number(body[0].cells[frame.left - 1]):
        return frame.size > 1
    if frame.has_row_names and names and not tables.is_row_number(table.head[0].cells[frame.left - 1]):
        return False
    if frame.size == 1 or not all(fields.is_number(cell) for row in entries for cell in row[:2]):
        return entries == [["0"]] or (frame.size > 1 and all(map(all, entries)))
    cells, lines = [cell for row in entries for cell in row], [row.line for row in body for _ in entries]
    values = _entries(table, cells, lines).reshape(frame.size, frame.size)
    if names and not (np.array_equal(values, values.T) and not values.diagonal().any()):
        return bool((values[:, :2] % 1).any())
    return is_small_matrix(source, values)


def is_small_matrix(source: Source, values: np.ndarray) -> bool:
    """Tells a 2 × 2 or 3 × 3 matrix from two or three edges, and speaks up unless only one can be meant."""
    size, ends = len(values), values[:, :2]
    hollow, symmetric = not values.diagonal().any(), np.array_equal(values, values.T)
    if (ends != np.floor(ends)).any() or ((ends < 0).any() and (hollow or (symmetric and size == 3))):
        return True
    simple = len({frozenset(pair) for pair in ends.tolist() if pair[0] != pair[1]}) == size
    if size == 2 and not (hollow and symmetric and values[0, 1] > 1):
        return not values.any() or (hollow and symmetric)
    doubt = f"this could be a {size} × {size} matrix or {'two' if size == 2 else 'three weighted'} edges"
    if size == 3 and hollow and symmetric:
        source.warn(f"{doubt}, and is read as a matrix; to settle it, {_SET_FORMAT}")
        return True
    if hollow or symmetric or (not simple and np.isin(values, (0, 1)).all()):
        raise source.error(f"{doubt}; {_SET_FORMAT}")
    if (values == np.floor(values)).all():
        source.warn(f"{doubt}, and is read as edges; to settle it, {_SET_FORMAT}")
    return False


def _entries(table: Table, texts: list[str], lines: Sequence[int]) -> np.ndarray:
    plain = [_WORDS.get(text.lower(), text) for text in texts]
    return fields.reals(table.source, plain, lines, table.splitter.delimiter)


def read_matrix(table: Table, frame: Frame | None) -> Listing:
    """Every entry that is not zero, empty or NA is an edge."""
    source = table.source
    if frame is None:
        raise _not_square(table)
    source.check_size(table.head[0].line, frame.size)
    body = table.head[1:] if frame.column_names is not None else table.head
    row_names: list[str] = []
    places, values = [np.zeros((0, 2), np.int32)], [np.zeros(0)]
    missing: list[tuple[int, str, int, int]] = []
    done, count, only_truth, right = 0, 0, True, frame.left + frame.size
    for block in table.splitter.blocks(body[0] if body else None, right):
        row_names += block.column(frame.left - 1) if frame.has_row_names else []
        grid = np.array(block.cells, object).reshape(-1, block.stride)[:, frame.left : right]
        row, column = np.nonzero((grid != "0") & (grid != "0.0") & (grid != ""))
        texts, lines = grid[row, column].tolist(), np.asarray(block.lines)[row].tolist()
        found = _entries(table, texts, lines)
        only_truth = only_truth and all(text.lower() in _TRUTH for text in texts)
        missing += [
            (lines[k], texts[k], done + row[k], column[k])
            for k in np.flatnonzero(found == 0)
            if texts[k].lower() in MISSING
        ]
        places.append(np.stack([done + row, column], axis=1)[found != 0].astype(np.int32))
        values.append(found[found != 0])
        done, count = done + len(grid), count + len(values[-1])
        source.check_size(block.lines[-1], frame.size, count)
    labels, pairs = _labels(table, frame, row_names), np.concatenate(places)
    node_of = np.arange(frame.size)  # by column
    if frame.column_names and row_names and set(frame.column_names) == set(row_names):
        index = {name: i for i, name in enumerate(row_names)}
        node_of[:] = [index[name] for name in frame.column_names]
    pairs[:, 1] = node_of[pairs[:, 1]]
    if unknown := [(line, text) for line, text, i, j in missing if source.needs_diagonal or i != node_of[j]]:
        source.warn(f"{len(unknown):,} entries such as {unknown[0][1]!r} are read as no edge", unknown[0][0])
    weights = None if only_truth and count else np.concatenate(values)
    return Listing(pairs, fields.typed_labels(labels) if labels else range(frame.size), weights)


def _labels(table: Table, frame: Frame, row_names: list[str]) -> list[str]:
    source, column_names = table.source, frame.column_names or []
    labels = row_names or column_names
    if labels:
        where = [side for side, names in (("rows", row_names), ("columns", column_names)) if names]
        source.notes.append(f"the {' and '.join(where)} are labelled")
    elif (names := table.commented_names()) and len(set(names) - {""}) == frame.size > 1:
        prose = table.splitter.delimiter is None and any(map(_PROSE.fullmatch, names))
        fractions = any(fields.is_number(name) and fields.whole(name) is None for name in names)
        if not (prose or fractions or source.options.header is False):
            source.notes.append("the comment above the matrix names the nodes")
            labels = names
    if "" in labels or len(set(labels)) < len(labels):
        raise source.error(
            "a label of the matrix is empty or repeated; give each node its own", table.head[0].line
        )
    if row_names and column_names and set(row_names) != set(column_names):
        for i, (row, column) in enumerate(zip(row_names, column_names, strict=True)):
            # R calls unnamed columns V1, V2, ..., and rewrites "1" as "X1" and "a b" as "a.b".
            spellings = (row, f"X{row}", f"V{i + 1}", f"X{i + 1}", str(i))
            if tables.plain_name(column) not in map(tables.plain_name, spellings):
                raise source.error(
                    f"column {shown(column)} does not match row {shown(row)}; rows and columns must name the"
                    " same nodes, or for an edge list set format (--format) to edgelist",
                    table.head[0].line,
                )
    return labels


def _not_square(table: Table) -> Exception:
    rows = list(table.splitter.rows(table.head[0].start, table.head[0].line)) if table.head else []
    width = len(rows[0].cells) if rows else 0
    if odd := next((row for row in rows if len(row.cells) != width), None):
        return table.source.error(
            f"expected {width} values, found {len(odd.cells)}; correct the row", odd.line
        )
    return table.source.error(f"a matrix must be square, but this table has {len(rows):,} rows of {width:,}")
