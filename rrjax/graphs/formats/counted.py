"""Formats with a header that counts nodes and edges, then an edge a line: DIMACS, Gset, Matrix Market."""

import itertools
import re

import numpy as np

from rrjax.graphs.formats import fields
from rrjax.graphs.formats.rows import Row, Splitter
from rrjax.graphs.formats.source import Listing, Source, shown
from rrjax.graphs.formats.tables import Table

# Comments, then the lines for node weights, descriptors and coordinates.
_DIMACS_SKIPPED = ("c", "C", "#", "%", "n", "N", "d", "v", "x")
_REAL_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")  # of Matrix Market


def counts(source: Source, line: int | None, texts: list[str], expected: str) -> list[int]:
    """The numbers of a header. `expected` spells it for the error, with optional parts in brackets."""
    parts = expected.split()
    least = sum(not part.startswith("[") for part in parts)
    if not least <= len(texts) <= len(parts) or not all(map(fields.is_count, texts)):
        raise source.error(
            f"expected the counts '{expected}', found {shown(texts)}; correct the header", line
        )
    return [int(text) for text in texts]


def check_count(source: Source, line: int, promised: int, found: int, what: str = "edges") -> None:
    if found != promised:
        cause = "the file may be cut short; if not, correct" if found < promised else "correct"
        raise source.error(
            f"the header declares {promised:,} {what} but {found:,} follow; {cause} the header", line
        )


def edge_rows(splitter: Splitter, first: Row | None, nodes: range, width: int, tag: str = "") -> Listing:
    """Rows of two nodes and perhaps a weight, each after the letter `tag` if there is one."""
    source, skip = splitter.source, len(tag)
    pairs, weights = [np.zeros((0, 2), np.int32)], [np.zeros(0)]
    for block in splitter.blocks(first, width + skip):
        if tag and not set(block.column(0)) <= {tag, tag.upper()}:
            at = next(i for i, cell in enumerate(block.column(0)) if cell.lower() != tag)
            raise source.error(
                f"expected a line that begins with {tag!r}; correct or remove it", block.lines[at]
            )
        ends = [fields.indices(source, block.column(skip + i), block.lines, nodes) for i in (0, 1)]
        pairs.append(np.stack(ends, axis=1))
        if width == 3:
            weights.append(fields.reals(source, block.column(skip + 2), block.lines, splitter.delimiter))
    return Listing(np.concatenate(pairs), nodes, np.concatenate(weights) if width == 3 else None)


def read_dimacs(source: Source) -> Listing:
    """DIMACS ("p edge n m", "e u v"; or "p sp n m", "a u v w") and PACE, whose edges have no letter."""
    splitter = Splitter(source, None, _DIMACS_SKIPPED)
    top = itertools.islice(splitter.rows(), 10)
    header = next((row for row in top if len(row.cells[0]) == 1 or fields.is_number(row.cells[0])), None)
    if header is None or header.cells[0].lower() != "p":
        raise source.error("expected the line 'p edge NODES EDGES' before any edge", header and header.line)
    n, m = counts(source, header.line, header.cells[2:4], "NODES EDGES")
    source.check_size(header.line, n, m)
    first = splitter.after(header)
    tag = first.cells[0].lower() if first and first.cells[0].lower() in ("e", "a") else ""
    width = 3 if first and len(first.cells) == 3 + len(tag) else 2
    listing = edge_rows(splitter, first, range(1, n + 1), width, tag)
    found = len(listing.pairs)
    # Published files count an edge once or twice, and list it once or twice, in every combination.
    if 2 * found == m > 0 or m < found != 2 * m:
        source.warn(
            f"the header declares {m:,} edges but {found:,} follow; all of those are read", header.line
        )
    elif found != 2 * m:
        check_count(source, header.line, m, found)
    if "\nn " in source.text:
        source.notes.append("the node weights in the 'n' lines are not read")
    return listing


def read_gset(table: Table) -> Listing:
    """ "n m", then m edges with or without weights. Nodes count from 1, unless there is a node 0."""
    source = table.source
    if not table.head:
        raise source.error("the file is empty; expected the counts 'NODES EDGES'")
    header = table.head[0]
    n, m = counts(source, header.line, [cell for cell in header.cells if cell], "NODES EDGES")
    source.check_size(header.line, n, m)
    listing = gset_edges(table, n)
    if not has_edges(listing, m):
        check_count(source, header.line, m, len(listing.pairs))
    source.notes.append(f"line {header.line} counts the nodes and edges")
    return listing


def gset_edges(table: Table, n: int) -> Listing:
    """The rows below the first, as edges among n nodes."""
    first = table.head[1] if len(table.head) > 1 else None
    width = 3 if first and any(first.cells[2:]) else 2
    from_zero = any("0" in block.column(0) + block.column(1) for block in table.splitter.blocks(first, width))
    return edge_rows(table.splitter, first, range(n) if from_zero else range(1, n + 1), width)


def has_edges(listing: Listing, m: int) -> bool:
    """Whether m edges are listed: each once, or each in both directions."""
    if len(listing.pairs) != 2 * m:
        return len(listing.pairs) == m
    n, pairs = len(listing.labels), listing.pairs.astype(np.int64)
    return np.array_equal(np.sort(pairs @ [n, 1]), np.sort(pairs @ [1, n]))


def read_matrix_market(source: Source) -> Listing:
    """Matrix Market, with the entries in the order of the file. One that is 0 is no edge."""
    banner = source.text[:1000].lstrip().partition("\n")[0].lower().lstrip("%").split()
    if len(banner) < 5 or not re.fullmatch("matrixmarket matrix (coordinate|array)", " ".join(banner[:3])):
        raise source.error("expected a first line such as '%%MatrixMarket matrix coordinate real general'", 1)
    layout, field, symmetry = banner[2:5]
    if field not in _REAL_FIELDS or symmetry not in ("general", "symmetric"):
        raise source.error(
            f"a {shown([field, symmetry])} matrix is no graph; use a real, general or symmetric one", 1
        )
    splitter = Splitter(source)
    header = next(splitter.rows(), Row([], 1, 0, 0))
    expected = "ROWS COLUMNS" if layout == "array" else "ROWS COLUMNS ENTRIES"
    n, columns, *entries = counts(source, header.line, header.cells, expected)
    source.check_size(header.line, n, sum(entries))
    if n != columns:
        raise source.error(f"a matrix must be square, but this one is {n:,} × {columns:,}", header.line)
    first, nodes = splitter.after(header), range(1, n + 1)
    if layout == "coordinate":
        listing = edge_rows(splitter, first, nodes, 2 if field == "pattern" else 3)
        check_count(source, header.line, entries[0], len(listing.pairs), "entries")
        if listing.weights is None:
            return listing
        if repeats := np.count_nonzero(np.diff(np.sort(listing.pairs.astype(np.int64) @ [n, 1])) == 0):
            source.warn(f"{repeats:,} entries are repeated, and not added up as SciPy would; list each once")
        return Listing(listing.pairs[listing.weights != 0], nodes, listing.weights[listing.weights != 0])
    parts = [fields.reals(source, block.column(0), block.lines) for block in splitter.blocks(first, 1)]
    values = np.concatenate([np.zeros(0), *parts])
    is_whole, at = symmetry == "general", np.flatnonzero(values)
    check_count(source, header.line, n * n if is_whole else n * (n + 1) // 2, len(values), "entries")
    column, row = np.divmod(at, max(n, 1)) if is_whole else (side[at] for side in np.triu_indices(n))
    return Listing(np.stack([row, column], axis=1), nodes, values[at])
