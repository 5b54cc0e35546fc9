"""Formats that list the neighbours of each node: METIS, GAL, adjacency lists, and the packed graph6."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from rrjax.graphs.formats import fields
from rrjax.graphs.formats.counted import check_count, counts
from rrjax.graphs.formats.source import Listing, Source, shown
from rrjax.graphs.formats.tables import SAMPLE_SIZE

_NODE_AND_COLON = re.compile(r"([^:,;\t{]+?)[ \t]*:(?=[\s\[]|$)")


def _header(source: Source, lines: Iterator[tuple[int, str]]) -> tuple[int, list[str]]:
    for number, line in lines:
        if line:
            return number, line.split()
    raise source.error("the file is empty; check that it is the right one")


def _pairs(degrees: list[int], far: np.ndarray) -> np.ndarray:
    """The edges, from the neighbours of one node after another."""
    return np.stack([np.repeat(np.arange(len(degrees), dtype=np.int32), degrees), far], axis=1)


def read_metis(source: Source) -> Listing:
    """ "n m [fmt [ncon]]", then a line for each node. A blank one is a node without neighbours."""
    lines = source.lines()
    top, header = _header(source, lines)
    n, m, *extra = counts(source, top, header, "NODES EDGES [FORMAT] [CONSTRAINTS]")
    source.check_size(top, n, m)
    code = f"{extra[0] if extra else 0:03}"
    if not re.fullmatch("[01]{3}", code):
        raise source.error(f"the format code must be up to three digits 0 or 1, found {shown(code)}", top)
    skip = int(code[0]) + int(code[1]) * max([1, *extra[1:]])
    step = 1 + int(code[2])
    nodes = range(1, n + 1)
    degrees: list[int] = []
    node_lines: list[int] = []
    far, weights = [np.zeros(0, np.int32)], [np.zeros(0)]
    while batch := list(itertools.islice(lines, 4096)):
        texts: list[str] = []
        where: list[int] = []
        for number, line in batch:
            row = line.split()
            if len(degrees) == n:
                if row:
                    raise source.error(f"the header declares {n:,} nodes, but more lines follow", number)
                continue
            if len(row) < skip or (len(row) - skip) % step:
                raise source.error(f"a weight that the format code {code} asks for is missing", number)
            texts += row[skip:]
            degrees.append((len(row) - skip) // step)
            where += [number] * degrees[-1]
            node_lines.append(number)
        far.append(fields.indices(source, texts[::step], where, nodes))
        if step == 2:
            weights.append(fields.reals(source, texts[1::2], where))
    pairs = _pairs(degrees, np.concatenate(far))
    loops = np.count_nonzero(pairs[:, 0] == pairs[:, 1])
    if len(pairs) not in (2 * m, 2 * m - loops, 2 * m + loops):
        # Editors strip the blank lines of the last nodes, so a short file is an error only here.
        check_count(source, top, n, len(degrees), "nodes")
        check_count(source, top, 2 * m, len(pairs), f"neighbours ({m:,} edges)")
    forward, backward = (pairs.astype(np.int64) @ scale for scale in ([n, 1], [1, n]))
    is_mutual = np.array_equal(np.sort(forward), np.sort(backward))
    if not is_mutual and (lone := ~np.isin(forward, backward)).any():
        u, v = pairs[lone.argmax()]
        raise source.error(
            f"node {u + 1} lists {v + 1}, but {v + 1} does not list {u + 1}; a blank line counts as a node",
            node_lines[u],
        )
    if skip:
        source.notes.append("the node weights are not read")
    return Listing(pairs, nodes, np.concatenate(weights) if step == 2 else None)


def read_gal(source: Source) -> Listing:
    """ "n" or "0 n file key"; then for each node a line "id count" and a line of neighbours."""
    lines = ((number, line) for number, line in source.lines() if line)
    top, header = _header(source, lines)
    (n,) = counts(source, top, header[1:2] or header, "NODES")
    source.check_size(top, n)
    index: dict[str, int] = {}
    degrees: list[int] = []
    far: list[str] = []
    where: list[int] = []
    for number, line in lines:
        row = line.split()
        if len(row) != 2 or not fields.is_count(row[1]):
            raise source.error(f"expected a node and its number of neighbours, found {shown(line)}", number)
        if row[0] in index:
            raise source.error(f"node {shown(row[0])} is listed twice; remove one of the two", number)
        index[row[0]] = len(index)
        degrees.append(int(row[1]))
        number, line = next(lines, (number, "")) if degrees[-1] else (number, "")
        if (found := len(line.split())) != degrees[-1]:
            raise source.error(
                f"expected {degrees[-1]:,} neighbours of node {shown(row[0])}, found {found}", number
            )
        far += line.split()
        where += [number] * degrees[-1]
    check_count(source, top, n, len(index), "nodes")
    return Listing(_pairs(degrees, look_up(source, index, far, where)), fields.typed_labels(list(index)))


def is_adjacency_list(source: Source) -> bool:
    """Whether each row begins with a node and a colon, or networkx has put its time stamp on the file."""
    options = source.options
    if any(option is not None for option in (options.delimiter, options.columns, options.header)):
        return False
    top = list(itertools.islice((line for _, line in source.lines() if line), SAMPLE_SIZE))
    stamped = re.match(r"(#.*\n)?# GMT \w{3} \w{3} ", source.text) is not None
    return bool(top) and (stamped or all(map(_NODE_AND_COLON.match, top)))


def read_adjacency_list(source: Source) -> Listing:
    """A line for each node: its name, perhaps a colon, and its neighbours."""
    index: dict[str, int] = {}
    near: list[int] = []
    far: list[str] = []
    for number, line in source.lines():
        line = line.partition(" #")[0]
        node = _NODE_AND_COLON.match(line)
        rest = line[node.end() :].strip("[] ") if node else line
        names = re.split(r"[,;\t]" if re.search(r"[,;\t]", rest) else " ", rest)
        row = [name for cell in ([node[1], *names] if node else names) if (name := cell.strip(" \"'"))]
        for name in row:
            if re.search(r"[(){}]|^[-+]?\d*\.\d*[1-9]", name):
                raise source.error(
                    f"{shown(name)} is no node, and an adjacency list is read without weights or brackets;"
                    " save it as an edge list",
                    number,
                )
        if row:
            near += [index.setdefault(row[0], len(index))] * (len(row) - 1)
            far += row[1:]
    ends = [index.setdefault(name, len(index)) for name in far]
    if not index:
        raise source.error("the file is empty; check that it is the right one")
    return Listing(np.array([near, ends], np.int32).T, fields.typed_labels(list(index)))


def look_up(source: Source, index: dict[str, int], names: list[str], lines: list[int]) -> np.ndarray:
    """The index of each name, which the file must have declared as a node."""
    found = np.array([index.get(name, -1) for name in names], np.int32)
    if (found < 0).any():
        at = int(found.argmin())
        raise source.error(
            f"{shown(names[at])} is not one of the file's nodes; declare or correct it", lines[at]
        )
    return found


def read_graph6(source: Source) -> Listing:
    """graph6 and sparse6: one graph a line."""
    import networkx

    graphs = [(number, re.sub(r"^>>\w+6<<", "", line)) for number, line in source.lines()]
    graphs = [(number, line) for number, line in graphs if line]
    number, line = graphs[source.chosen(len(graphs))]
    match = re.fullmatch(r"(:?)(~~[?-~]{6}|~[?-~]{3}|[?-}])[?-~]*", line)
    if match is None:
        raise source.error(
            f"{shown(line)} is not graph6 or sparse6; check the file and its format (--format)", number
        )
    size = match[2][{1: 0, 4: 1, 8: 2}[len(match[2])] :]
    n = sum((ord(digit) - 63) << 6 * place for place, digit in enumerate(reversed(size)))
    source.check_size(number, n, 3 * n)  # a node in networkx takes the memory of three edges here
    try:
        graph = (networkx.from_sparse6_bytes if match[1] else networkx.from_graph6_bytes)(line.encode())
    except (networkx.NetworkXError, ValueError, IndexError):
        raise source.error(f"the line has the wrong length for a graph of {n:,} nodes", number) from None
    pairs = np.sort(np.array(list(graph.edges()), np.int32).reshape(-1, 2), axis=1)
    return Listing(pairs[np.lexsort(pairs.T)], range(n))
