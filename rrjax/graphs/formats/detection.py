"""Tells which format a file has, and hands it to that format's reader."""

import dataclasses
import os
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrjax._util.checks import suggestion
from rrjax._util.text import COMPRESSED_SUFFIXES, setting
from rrjax.errors import InputError
from rrjax.graphs.edge_lists import MAX_NODES
from rrjax.graphs.formats import arrays, attributed, counted, edge_table, fields, matrices, neighbors, tables
from rrjax.graphs.formats.foreign import refuse_foreign
from rrjax.graphs.formats.source import Listing, Source, shown
from rrjax.graphs.formats.tables import Table
from rrjax.graphs.formats.triangles import completed


class _Reader(NamedTuple):
    read: Callable[[Source], Listing]
    suffixes: tuple[str, ...]
    signature: str = ""  # how the file begins or, with (?m), any line near its top


# The formats that are neither tables nor arrays, in the order in which their signatures are tried.
_READERS = {
    "matrix-market": _Reader(counted.read_matrix_market, ("mtx", "mm"), r"(?i)\A\s*%+ ?MatrixMarket"),
    "graphml": _Reader(attributed.read_graphml, ("graphml",), r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?graphml)"),
    "graph6": _Reader(neighbors.read_graph6, ("g6", "s6"), r"\A\s*>>(graph|sparse)6<<"),
    "dimacs": _Reader(
        counted.read_dimacs, ("col", "clq", "dimacs"), r"(?im)^[ \t]*p[ \t]+[a-z]+([ \t]+\d+){2}"
    ),
    "pajek": _Reader(attributed.read_pajek, ("paj",), r"(?im)^[ \t]*\*vertices\b"),
    "gml": _Reader(attributed.read_gml, ("gml",), r"(?im)^[ \t]*graph\s*\["),
    "metis": _Reader(neighbors.read_metis, ("graph", "metis")),
    "gal": _Reader(neighbors.read_gal, ("gal",)),
    "adjlist": _Reader(neighbors.read_adjacency_list, ("adjlist",)),
}
FORMATS = ("edgelist", "matrix", "gset", *_READERS, "npy", "npz")

_BY_SUFFIX = {suffix: name for name, reader in _READERS.items() for suffix in reader.suffixes}
_ALIASES = {
    **{name.replace("-", ""): name for name in FORMATS},
    **_BY_SUFFIX,
    **{"pace": "dimacs", "gr": "dimacs", "net": "pajek", "sparse6": "graph6"},
    **{"snap": "edgelist", "edges": "edgelist", "adjacency": "matrix", "adjacencylist": "adjlist"},
}


def named_format(format: str | None) -> str | None:
    """The format that a user's word stands for. "csv" leaves open whether it is a list or a matrix."""
    key = re.sub("[-_. ]", "", str(format).lower())
    if format is None or key in ("auto", "csv", "tsv", "txt"):
        return None
    if key not in _ALIASES:
        raise InputError(f"unknown format {format!r}; {suggestion(format, FORMATS)}")
    return _ALIASES[key]


def parse(source: Source, format: str | None) -> tuple[str, Listing]:
    """The file's format, detected if it is None, and its edges."""
    if (binary := arrays.array_format(source)) or format in ("npy", "npz"):
        return binary or "npy", arrays.read_array(source, format)
    stem, suffix = os.path.splitext(source.name.lower())
    suffix = (os.path.splitext(stem)[1] if suffix in COMPRESSED_SUFFIXES else suffix)[1:]
    if format is None:
        refuse_foreign(source, suffix)
        top = source.text[: 2**18]
        format = next((n for n, r in _READERS.items() if r.signature and re.search(r.signature, top)), None)
    if format in _READERS:
        return format, _READERS[format].read(source)
    if format is None:
        if name := _BY_SUFFIX.get(suffix):
            try:
                return name, _READERS[name].read(source)
            except InputError as error:
                if "(--" in str(error):
                    raise
                raise InputError(f"{error} (read as {name}; if it is not, set format (--format))") from None
        if neighbors.is_adjacency_list(source):
            return "adjlist", neighbors.read_adjacency_list(source)
        if suffix not in ("csv", "tsv") and (found := _by_trial(source)):
            return found
    edge_table.flatten_attributes(source)
    return _parse_table(tables.find_table(source), format)


def _by_trial(source: Source) -> tuple[str, Listing] | None:
    """METIS, GAL and graph6 have no signature, but so many checks that no other file passes them."""
    if source.options.header is not None or source.options.columns is not None:
        return None
    first = next((line.split() for _, line in source.lines() if line), [""])
    if len(first) == 1 and re.fullmatch(r":?[?-~]+", first[0]):
        name, may_be = "graph6", bool(re.fullmatch(r"[:?-~\n]*", source.text))
    elif all(map(fields.is_count, first)) and 2 <= len(first) <= 4:
        name, may_be = "metis", 0 < int(first[0]) <= 2 * source.text.count("\n") and int(first[1]) > 0
    else:
        name, may_be = (
            "gal",
            fields.is_count(first[0]) and (len(first) == 1 or (first[0] == "0" and len(first) > 3)),
        )
    try:
        return (name, _READERS[name].read(source)) if may_be else None
    except InputError as error:
        if "(--index)" in str(error) and not source.text.replace("\n", "").isalpha():
            raise
        return None


def _parse_table(table: Table, format: str | None) -> tuple[str, Listing]:
    source, options = table.source, table.source.options
    listed = format == "edgelist" or any(o is not None for o in (options.columns, options.weight))
    if format == "gset":
        return "gset", counted.read_gset(table)
    table = table if listed else completed(table)
    top = [cell for cell in table.head[0].cells if cell] if table.head else []
    counts = [int(cell) for cell in top] if all(map(fields.is_count, top)) else []
    declared = None
    if len(counts) == 1 and options.header is not False and table.head[1:] and any(table.head[1].cells[1:]):
        source.check_size(table.head[0].line, declared := counts[0])
        source.notes.append(f"line {table.head[0].line} counts the nodes")
        source.options = dataclasses.replace(options, header=None)
        table = dataclasses.replace(table, head=table.head[1:])
    frame = None if listed else matrices.find_frame(table)
    if format == "matrix":
        return "matrix", matrices.read_matrix(table, frame)
    if len(counts) == 2 and options.header is not False and (listing := _counted_edges(table, *counts)):
        return "gset", listing
    if frame is not None and matrices.is_matrix(table, frame):
        return "matrix", matrices.read_matrix(table, frame)
    return "edgelist", edge_table.read_edge_table(table, declared)


def _counted_edges(table: Table, n: int, m: int) -> Listing | None:
    """The edges below a first row of two numbers, if those count the nodes and the edges."""
    source, first = table.source, table.head[0]
    if n == 0 < m:
        return None
    if not first.cells[0] or len(table.head) == 1:
        return counted.read_gset(table) if first.cells[0] and n > m == 0 and source.options.header else None
    if 2 * sum(any(row.cells[2:]) for row in table.head) >= len(table.head):
        return counted.read_gset(table)  # the first row is no edge, for it has no weight
    ends = [cell for row in table.head[1:] for cell in row.cells[:2]]
    if n > MAX_NODES or any(fields.is_count(cell) and int(cell) > n for cell in ends):
        return None
    try:
        listing = counted.gset_edges(table, n)
    except InputError:
        return None
    # As an edge, the row would have to end at a node m that is far beyond all others.
    beyond = m > n + 1
    if counted.has_edges(listing, m):
        if source.options.header or beyond:
            source.notes.append(f"line {first.line} counts the nodes and edges")
            return listing
        doubt = "could count the nodes and edges or be an edge"
    else:
        found = len(listing.pairs)
        cause = "the file may be cut short" if found < m else "the count may be wrong"
        doubt = f"seems to count the nodes and edges, but {found:,} edges follow, so {cause}"
        if not (beyond and m <= n * (n - 1) and n <= 2 * len(np.unique(listing.pairs))):
            return None
        if source.options.header:
            source.warn(f"{shown(first.cells)} {doubt}", first.line)
            return listing
    raise source.error(f"{shown(first.cells)} {doubt}; set {setting('header')} to true or false", first.line)
