"""Reads per-node and per-edge parameters, and plain vectors, from files."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from rrjax._util.text import FilePath, setting
from rrjax.errors import InputError
from rrjax.graphs import edge_lists
from rrjax.graphs.formats import arrays, fields, matrices, tables, triangles
from rrjax.graphs.formats.source import Listing, Options, Source, normalized, shown
from rrjax.graphs.formats.tables import Column
from rrjax.graphs.formats.value_table import ValueTable, read_value_table
from rrjax.graphs.graph import Graph

_BY_ORDER = "to take the rows in order, set match (--match) to order"
_SET_LABELS = "set label_column (--label-column) to where the labels are"


@dataclasses.dataclass(frozen=True)
class _Items:
    """The nodes or the edges of a graph, as the things that the rows of a file stand for."""

    graph: Graph
    kind: str  # "node" or "edge"

    @property
    def count(self) -> int:
        return self.graph.num_nodes if self.kind == "node" else self.graph.num_edges

    def name(self, index: int) -> str:
        ends = [index] if self.kind == "node" else self.graph.edges[index]
        return f"{self.kind} {' - '.join(shown(self.graph.labels[int(node)]) for node in ends)}"

    @property
    def width(self) -> int:
        """How many labels name one item."""
        return 1 if self.kind == "node" else 2

    @functools.cached_property
    def _index(self) -> dict[str, int]:
        return {normalized(str(label)): i for i, label in enumerate(self.graph.labels)}

    def nodes(self, cells: Sequence[str]) -> np.ndarray:
        """The node that each cell names; -1 where there is none."""
        index = self._index  # failing its own spelling, "007" and "7.0" name node 7
        spelled = (cell if cell in index else fields.whole(cell.lstrip("0") or cell) for cell in cells)
        return np.array([-1 if name is None else index.get(str(name), -1) for name in spelled], np.int64)

    def are_mostly_nodes(self, cells: Sequence[str]) -> bool:
        return 2 * int((self.nodes(cells) >= 0).sum()) > len(cells)

    def find(self, keys: list[list[str]]) -> np.ndarray:
        """The item that each row's one or two labels name; -1 where there is none."""
        nodes = np.array([self.nodes(column) for column in keys])
        return nodes[0] if self.kind == "node" else self.edges(nodes)

    def edges(self, nodes: np.ndarray) -> np.ndarray:
        """The edge between each of `[2, k]` pairs of nodes; -1 where there is none."""
        if self.count == 0:
            return np.full(nodes.shape[1], -1)
        scale = np.array([self.graph.num_nodes, 1], np.int64)
        codes, wanted = np.sort(self.graph.edges, axis=1) @ scale, np.sort(nodes.T, axis=1) @ scale
        order = np.argsort(codes)
        found = order[np.minimum(np.searchsorted(codes, wanted, sorter=order), self.count - 1)]
        return np.where((codes[found] == wanted) & (nodes >= 0).all(axis=0), found, -1)


def read_node_values(
    path: FilePath,
    graph: Graph,
    *,
    column: Column = None,
    label_column: Column = None,
    match: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    r"""Reads one row for each node from a table or an .npy file.

    Rows are matched by label where the file has labels, and else taken in the order of the nodes.

    Args:
        path: The file.
        graph: The graph whose nodes the rows stand for.
        column: The column or columns to take, by name or position from 0. By default, all with numbers.
        label_column: The column with the labels. By default, the one that names every node once.
        match: "label" or "order", where a first column of whole numbers could be labels or values.
        header, delimiter, decimal, encoding: As in `read`.

    Returns:
        `[n]` floats in the order of the nodes, or `[n, k]` for k columns.

    Example:
        >>> roads = rrjax.Graph.from_edges([("Bern", "Basel"), ("Bern", "Chur")])
        >>> file = Path(tempfile.mkdtemp()) / "fields.csv"
        >>> with file.open("w") as out:
        ...     print("town,field", "Chur,0.5", "Bern,-1.0", "Basel,0.0", sep="\n", file=out)
        >>> rrjax.graphs.read_node_values(file, roads).tolist()  # Bern, Basel, Chur
        [-1.0, 0.0, 0.5]
    """
    options = Options(header=header, delimiter=delimiter, decimal=decimal, encoding=encoding)
    return _read_values(Source(path, options), _Items(graph, "node"), column, label_column, match)


def read_edge_values(
    path: FilePath,
    graph: Graph,
    *,
    column: Column = None,
    label_column: Column = None,
    match: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    r"""Reads one row for each edge from a table or an .npy file.

    A labelled row names the two ends, in either direction. The file may also be a matrix with a row and a
    column for each node.

    Args:
        path: The file.
        graph: The graph whose edges the rows stand for.
        label_column: The two columns with the ends.
        column, match, header, delimiter, decimal, encoding: As for `read_node_values`.

    Returns:
        `[m]` floats in the order of `graph.edges`, or `[m, k]` for k columns.

    Example:
        >>> roads = rrjax.Graph.from_edges([("Bern", "Basel"), ("Bern", "Chur")])
        >>> file = Path(tempfile.mkdtemp()) / "couplings.csv"
        >>> with file.open("w") as out:
        ...     print("source,target,J", "Chur,Bern,-0.5", "Bern,Basel,1.0", sep="\n", file=out)
        >>> rrjax.graphs.read_edge_values(file, roads).tolist()
        [1.0, -0.5]
    """
    options = Options(header=header, delimiter=delimiter, decimal=decimal, encoding=encoding)
    return _read_values(Source(path, options), _Items(graph, "edge"), column, label_column, match)


def read_vector(
    path: FilePath,
    *,
    column: str | int | None = None,
    label_column: str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[np.ndarray, Sequence[Hashable]]:
    r"""Reads one row or column of numbers, such as the access counts of a `MoveAhead1` list.

    Args:
        path: The file: a table or an .npy file.
        column: The column with the numbers, by name or position from 0.
        label_column: The column with the labels.
        header, delimiter, decimal, encoding: As for `read`.

    Returns:
        `[n]` floats, and their labels: `range(n)` if the file has none.

    Example:
        >>> file = Path(tempfile.mkdtemp()) / "counts.csv"
        >>> with file.open("w") as out:
        ...     print("word,count", "the,70", "of,36", sep="\n", file=out)
        >>> counts, words = rrjax.graphs.read_vector(file)
        >>> counts.tolist(), list(words)
        ([70.0, 36.0], ['the', 'of'])
    """
    source = Source(path, Options(header=header, delimiter=delimiter, decimal=decimal, encoding=encoding))
    labels = None
    if arrays.array_format(source):
        values = _from_array(source, column, label_column is not None)
    else:
        table = read_value_table(source, range(2**63 if column is None and label_column is None else 0))
        wanted = table.chosen(column)
        others = [i for i in table.label_columns() if i not in wanted]
        keys = _given_keys(table, label_column, 1) or others[:1]
        if not keys and len(table.columns) == 2 and 0 not in wanted and table.holds_integers(0):
            keys = [0]
        values = table.values(wanted, keys)
        if keys:
            labels = table.columns[keys[0]]
            _refuse_repeats(table, np.unique(labels, return_inverse=True)[1], keys, "give each item one row")
            if (
                labels
                and labels[-1].lower() in ("total", "sum")
                and np.allclose(values[:-1].sum(0), values[-1], 0.01)
            ):
                raise source.error("this row is the total of the others; remove it", table.lines[-1])
    if values.ndim != 1:
        raise source.error(
            f"expected one number for each item, found shape {values.shape}; set column (--column)"
        )
    return values, range(len(values)) if labels is None else tuple(fields.typed_labels(labels))


def read_some_nodes(
    path: FilePath,
    graph: Graph,
    *,
    column: Column = None,
    label_column: Column = None,
    match: str | None = None,
    **options: Any,
) -> dict[int, int]:
    """The whole number that a table gives each of some nodes, by index. A blank or NA is no value.

    It has a label and a value in each row; or a row of labels over one of values; or a row for every node.
    """
    source, items = Source(path, Options(**options)), _Items(graph, "node")
    if arrays.array_format(source):
        raise source.error("expected a table of text, with a label and a value in each row")
    if "=" in source.text and re.fullmatch(r"([^=\n,;\t]+=[ ]*[-+]?\d+ *\n|\s*\n)+", source.text):
        source.options = dataclasses.replace(source.options, delimiter="=")
    table = read_value_table(source, [])
    names, row = table.names, [cells[0] for cells in table.columns if len(table.lines) == 1]
    if row and names and (items.nodes([name for name in names if name]) >= 0).all():
        table = table.turned([], [name for name in names if name], list(itertools.compress(row, names)))
    elif not names and len(row) == items.count > 2:
        table = table.turned([], row)
    wanted, keys = table.chosen(column), _given_keys(table, label_column, 1)
    filled = [i for i, cells in enumerate(table.columns) if any(cells + table.names[i : i + 1])]
    filled = [i for i in filled if i not in wanted]
    if not keys and match != "order" and len(filled) > (not wanted):
        named = [i for i in filled if table.is_named_as_label(i) or table.is_named_as_id(i)]
        spare = [i for i in filled if not table.is_index(i)][: None if wanted else -1]
        keys = (named or spare or filled)[:1]
    wanted = wanted or [i for i in filled if i not in keys and not table.is_index(i)]
    if not table.lines:
        return {}
    if len(wanted) != 1:
        raise source.error(f"expected one column of values, found {len(wanted)}; set column (--column)")
    nodes = _named_items(table, items, keys) if keys else np.arange(len(table.lines))
    if not keys and len(nodes) != items.count:
        raise source.error(
            f"there are {len(nodes):,} values for {items.count:,} nodes; put a label before each"
        )
    cells = table.columns[wanted[0]]
    rows = [i for i, cell in enumerate(cells) if cell.lower() not in ("", *matrices.MISSING)]
    lines = [table.lines[i] for i in rows]
    values = fields.reals(source, [cells[i] for i in rows], lines, table.delimiter)
    if (odd := (values % 1 != 0) | (abs(values) > 2**31)).any():
        raise source.error(
            f"{values[odd.argmax()]:g} is no value of a node; use a whole number", lines[odd.argmax()]
        )
    return dict(sorted(zip(nodes[rows].tolist(), map(int, values), strict=True)))


def _read_values(
    source: Source, items: _Items, column: Column, label_column: Column, match: str | None
) -> np.ndarray:
    if not isinstance(items.graph, Graph):
        raise InputError(f"graph must be an rrjax.Graph, got {type(items.graph).__name__}")
    if match not in (None, "label", "order"):
        raise InputError(f"match must be 'label' or 'order', got {match!r}")
    if match == "order" and label_column is not None:
        raise InputError("label_column (--label-column) is for matching by label; leave it or match out")
    plain = column is None and label_column is None and match is None
    if plain and items.kind == "edge" and (entries := _from_matrix(source, items)) is not None:
        return entries
    if arrays.array_format(source):
        values = _from_array(source, column, match == "label" or label_column is not None)
    else:
        table = read_value_table(source, [items.count] if column is None and label_column is None else [])
        wanted, keys = table.chosen(column), _given_keys(table, label_column, items.width)
        if not keys and match != "order":
            keys = _key_columns(table, items, wanted, match == "label")
        values = table.values(wanted, keys)
        if keys:
            return values[_rows_by_label(table, items, keys)]
    if len(values) != items.count:
        one_over = len(values) == items.count + 1
        remedy = f"if the first is a header, set {setting('header')}" if one_over else "give one each"
        raise source.error(f"there are {len(values):,} rows for {items.count:,} {items.kind}s; {remedy}")
    return values


def _from_matrix(source: Source, items: _Items) -> np.ndarray | None:
    """Each edge's entry, if the file is a matrix over the graph's nodes and no table of edges."""
    n, listing = items.graph.num_nodes, None
    if arrays.array_format(source):
        if arrays.load_array(source).shape == (n, n):
            listing, labelled = arrays.read_array(source, "matrix"), False
    else:
        text = source.text
        listing, labelled = _text_matrix(source, n)
        source.text = text  # a triangle is filled in to be read as a matrix
    if listing is None:
        return None
    node_of = items.nodes(list(map(str, listing.labels))) if labelled else np.arange(n)
    apart = listing.pairs[:, 0] != listing.pairs[:, 1]
    pairs = listing.pairs[apart]
    found = items.edges(node_of[pairs].T)
    # With as many edges as nodes, a row for each edge has the same shape; so the entries must fit exactly.
    fits = apart.all() and np.array_equal(np.unique(found), np.arange(items.count))
    if not fits and (n <= 3 or items.count == n) and not (labelled and (node_of >= 0).all()):
        return None
    if (found < 0).any():
        name = " - ".join(shown(listing.labels[node]) for node in pairs[found.argmin()])
        raise source.error(f"the matrix has an entry for {name}, which is no edge of the graph; make it 0")
    weights = np.ones(len(pairs)) if listing.weights is None else listing.weights[apart].astype(np.float64)
    values = np.zeros(items.count)
    values[found[::-1]] = weights[::-1]
    if (differs := edge_lists.differ(values[found], weights)).any():
        name = items.name(found[differs.argmax()])
        raise source.error(f"the matrix has two values for {name}; make it symmetric")
    if not apart.all():
        source.warn("the diagonal of the matrix is not read; give it as a parameter of the nodes")
    return values


def _text_matrix(source: Source, size: int) -> tuple[Listing | None, bool]:
    """The entries of a table that is a matrix of this size, and whether it has labels."""
    table = triangles.completed(tables.find_table(source))
    frame = matrices.find_frame(table)
    if frame is None or frame.size != size or tables.end_columns(frame.column_names or ()):
        return None, False
    try:
        listing = matrices.read_matrix(table, frame)
    except InputError:
        return None, False
    return listing, frame.has_row_names or frame.column_names is not None or listing.labels != range(size)


def _from_array(source: Source, column: Column, by_label: bool) -> np.ndarray:
    if by_label:
        raise source.error(f"an array has no labels; {_BY_ORDER}")
    array = arrays.load_array(source)
    if scipy.sparse.issparse(array) or array.ndim == 0 or not np.isfinite(array).all():
        raise source.error("expected a dense array of finite numbers, with a row for each item")
    if array.ndim == 1:
        array = array[:, None]
    if column is not None:
        array = array[:, tables.find_columns(source, column, None, array.shape[1])]
    return (array[:, 0] if array.shape[1:] == (1,) else array).astype(np.float64)


def _given_keys(table: ValueTable, label_column: Column, width: int) -> list[int]:
    keys = table.chosen(label_column)
    if label_column is not None and not len(keys) == len(set(keys)) == width:
        needed = "one column" if width == 1 else "two columns, one for each end"
        raise table.source.error(f"label_column (--label-column) must be {needed}, got {label_column!r}")
    return keys


def _key_columns(table: ValueTable, items: _Items, wanted: list[int], required: bool) -> list[int]:
    """The columns that name each row's node or edge; none if the rows go by order."""
    size = items.width
    if size == 2 and (ends := tables.end_columns(table.names)):
        return list(ends)
    marked = [i for i in table.label_columns() if i not in wanted]
    if size == 2:
        marked = [i for i in marked if not table.is_index(i)]
    others = [i for i in range(len(table.columns)) if i not in wanted and not table.is_index(i)]
    leading = [others[:size]] if len(others) >= size + (not wanted) else []
    candidates = [marked[i : i + size] for i in range(len(marked) - size + 1)]
    # pandas and R number the rows of a table that has labels too, so the index is tried last.
    likely = [keys for keys in candidates + leading if not table.is_index(keys[0])]
    naming = [i for i in others if items.are_mostly_nodes(table.columns[i][: tables.SAMPLE_SIZE])]
    anywhere = [list(keys) for keys in itertools.combinations(naming[:10], size)]
    if not wanted and len(others) <= size:
        anywhere = []  # they would leave no column for the values
    if keys := _complete_keys(table, items, likely, anywhere + candidates):
        return keys
    if damaged := [keys for keys in anywhere if all(map(table.is_named_as_id, keys))]:
        return damaged[0]
    if leading and not candidates and (required or all(map(table.holds_integers, leading[0]))):
        return leading[0]
    lone = size == 2 and len(marked) == 1 and not table.holds_integers(marked[0])
    if lone and (items.nodes(table.columns[marked[0]]) >= 0).all():
        raise table.source.error(f"the rows name only one end of each edge; add the other or, {_BY_ORDER}")
    if required and not candidates:
        raise table.source.error(f"no column holds labels; {_BY_ORDER}")
    return candidates[0] if candidates else []


def _complete_keys(
    table: ValueTable, items: _Items, likely: list[list[int]], others: list[list[int]]
) -> list[int]:
    """The first columns that name every item once. Speaks up where that may be chance, as with ranks."""
    rows = {}
    for key in dict.fromkeys(map(tuple, likely + others)):
        found = items.find([table.columns[i] for i in key])
        if np.array_equal(np.sort(found), np.arange(items.count)):
            rows[key] = found
    counted = items.kind == "node" and items.graph.labels in (range(items.count), range(1, items.count + 1))
    for key, found in rows.items():
        i = key[0]
        rivals = [k[0] for k in rows if table.is_named_as_id(k[0]) and not np.array_equal(rows[k], found)]
        if rivals and not table.is_named_as_label(i):
            doubt = f"both {shown(table.names[i])} and {shown(table.names[rivals[0]])} could be the labels"
            raise table.source.error(f"{doubt}; {_SET_LABELS}")
        if not counted or list(key) in likely or table.is_named_as_id(i) or table.is_index(i):
            return list(key)
        if table.names and items.count > 3 and (np.diff(found) < 0).any():
            doubt = f"{shown(table.names[i])} could hold the nodes' labels or values"
            table.source.warn(f"{doubt}, and is read as values; {_SET_LABELS} or, {_BY_ORDER}")
    return []


def _named_items(table: ValueTable, items: _Items, keys: list[int]) -> np.ndarray:
    """The item that each row names in the columns `keys`. No two rows may name the same."""
    found = items.find([table.columns[i] for i in keys])
    if (found < 0).any():
        at = int(found.argmin())
        cause = f"the graph has no {items.kind} {' - '.join(shown(table.columns[i][at]) for i in keys)}"
        raise table.source.error(f"{cause}; correct it, {_SET_LABELS} or, {_BY_ORDER}", table.lines[at])
    _refuse_repeats(table, found, keys, f"remove one or, {_BY_ORDER}")
    return found


def _rows_by_label(table: ValueTable, items: _Items, keys: list[int]) -> np.ndarray:
    """The row of each item."""
    found = _named_items(table, items, keys)
    if len(found) < items.count:
        missing = np.setdiff1d(np.arange(items.count), found)
        raise table.source.error(
            f"{len(missing):,} {items.kind}(s) have no row, such as {items.name(missing[0])}; add them"
        )
    return np.argsort(found)


def _refuse_repeats(table: ValueTable, found: np.ndarray, keys: list[int], remedy: str) -> None:
    _, first, inverse = np.unique(found, return_index=True, return_inverse=True)
    again = first[inverse] != np.arange(len(found))
    if again.any():
        at = int(again.argmax())
        name = " - ".join(shown(table.columns[i][at]) for i in keys)
        earlier = table.lines[first[inverse[at]]]
        raise table.source.error(f"{name} already has a row, in line {earlier}; {remedy}", table.lines[at])
