"""Reads a graph from a file of any supported format."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rrjax._util.checks import whole_number
from rrjax._util.text import FilePath
from rrjax.errors import InputError
from rrjax.graphs.formats.detection import named_format, parse
from rrjax.graphs.formats.edge_table import REMOVE_ROWS
from rrjax.graphs.formats.source import Options, Source
from rrjax.graphs.graph import Graph

# The formats that each option bears on. Any other format refuses it, so that none is silently ignored.
_TABLES = ("edgelist", "matrix", "gset")
_APPLIES = {
    "header": _TABLES,
    "delimiter": _TABLES,
    "columns": ("edgelist",),
    "weight": ("edgelist", "graphml", "gml"),
}


class Report(NamedTuple):
    """How a file was understood: its format, and a short phrase for each thing found or decided."""

    format: str
    notes: tuple[str, ...]


def read(
    path: FilePath,
    *,
    format: str | None = None,
    duplicates: str = "error",
    header: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    weight: str | None = None,
    num_nodes: int | None = None,
    index: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Graph:
    r"""Reads a graph from a file, which may be compressed. Directions of edges are ignored.

    Options are needed only where a file can be read in two ways, and the error then names the one to set.

    Args:
        path: The file.
        format: "edgelist", "matrix", "gset", "dimacs" (also PACE), "metis", "matrix-market", "graphml",
            "gml", "pajek", "graph6", "gal", "adjlist", "npy" or "npz". By default the content and the
            suffix decide.
        duplicates: What becomes of a pair given with different weights, as in `Graph.from_edges`.
        header: Whether the first row of a table is a header.
        columns: The columns of an edge list with the two ends and any weight: names, or positions from 0.
        weight: The column, or the GraphML or GML attribute, that holds the weights.
        num_nodes: How many nodes an edge list of integers has, the isolated ones included.
        index: Which graph to take from a file of several, counted from 0.
        delimiter: The character between the cells of a table; " " stands for any white space.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a file that is neither UTF-8 nor UTF-16, such as "cp1250".

    Returns:
        A `Graph`, with the file's labels and weights.

    Example:
        >>> file = Path(tempfile.mkdtemp()) / "roads.csv"
        >>> with file.open("w") as out:
        ...     print("source,target,weight", "Bern,Basel,1.0", "Bern,Chur,2.5", sep="\n", file=out)
        >>> roads = rrjax.graphs.read(file)
        >>> roads.labels, roads.weights.tolist()
        (('Bern', 'Basel', 'Chur'), [1.0, 2.5])
    """
    return read_with_report(**locals())[0]


def read_with_report(
    path: FilePath, *, format: str | None = None, duplicates: str = "error", **options: Any
) -> tuple[Graph, Report]:
    """As `read`, with an account of what was read."""
    for key in ("num_nodes", "index"):
        if options.get(key) is not None:
            options[key] = whole_number(key, options[key], high=2**63)
    format = named_format(format)
    source = Source(path, Options(**options))
    format, listing = parse(source, format)
    source.data, source.text = b"", ""  # building the graph needs the memory
    for key, formats in _APPLIES.items():
        if options.get(key) is not None and format not in formats:
            raise source.error(f"{key} (--{key}) does not apply to the format {format}; leave it out")
    if format not in ("graph6", "graphml", "gml", "pajek"):
        source.chosen(1)
    if options.get("num_nodes") not in (None, len(listing.labels)):
        raise source.error(f"the file has {len(listing.labels):,} nodes; leave num_nodes (--num-nodes) out")
    try:
        graph = Graph.from_edges(
            listing.pairs, weights=listing.weights, labels=listing.labels, duplicates=duplicates
        )
    except InputError as error:
        raise source.error(str(error)) from None
    _warn_of_zeros(source, graph)
    if loops := np.count_nonzero(listing.pairs[:, 0] == listing.pairs[:, 1]):
        source.notes.append(f"{loops:,} self-loop(s) dropped")
    if repeats := len(listing.pairs) - loops - graph.num_edges:
        by_rule = duplicates != "error" and graph.weights is not None
        rule = f", with weights by the rule {duplicates!r}" if by_rule else ""
        source.notes.append(f"{repeats:,} repeated or reversed pair(s) merged{rule}")
    return graph, Report(format, tuple(source.notes))


def _warn_of_zeros(source: Source, graph: Graph) -> None:
    """A matrix in long form lists the pairs that are not joined too, and most models ignore the weights."""
    n, weights = graph.num_nodes, graph.weights
    if weights is None or graph.num_edges <= 3 or weights.all():
        return
    if 2 * graph.num_edges == n * (n - 1) or (weights.any() and np.isin(weights, (0, 1)).all()):
        zeros = np.count_nonzero(weights == 0)
        source.warn(f"{zeros:,} pair(s) have the weight 0, and are edges all the same; {REMOVE_ROWS}")
