"""Formats with attributes on nodes and edges: GraphML, GML and Pajek.

networkx reads these too, but returns the edges in another order and reports no line numbers.
"""

import dataclasses
import html
import re
from xml.parsers import expat

import numpy as np

from rrjax._util.checks import suggestion
from rrjax.errors import InputError
from rrjax.graphs.formats import fields
from rrjax.graphs.formats.counted import check_count, counts
from rrjax.graphs.formats.neighbors import look_up
from rrjax.graphs.formats.rows import Row, Splitter
from rrjax.graphs.formats.source import Listing, Source, shown

_GML_TOKEN = re.compile(r'"[^"]*"|[\[\]]|#.*|[^\s\[\]"]+|"')
_GML_KEYS = ("graph", "node", "edge", "id", "source", "target")


@dataclasses.dataclass(slots=True)
class _Item:
    """A node, with one id, or an edge, with the ids of its two ends."""

    line: int
    ids: list[str | None]
    attributes: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class _Network:
    nodes: list[_Item] = dataclasses.field(default_factory=list)
    edges: list[_Item] = dataclasses.field(default_factory=list)


def no_attribute(source: Source, wanted: str, known: list[str]) -> InputError:
    remedy = suggestion(wanted, map(shown, known)) if known else "leave weight (--weight) out"
    return source.error(f"the edges have no attribute {wanted!r}; {remedy}")


def _attribute(items: list[_Item], name: str, defaults: dict[str, str]) -> list[str | None] | None:
    """Each item's value; None for an unknown name. Case matters only where it tells two names apart."""
    known = {key for item in items for key in item.attributes}.union(defaults)
    keys = sorted((key for key in known if key.lower() == name.lower()), key=lambda key: (key != name, key))
    if len(keys) > 1 and any(sum(key in item.attributes for key in keys) > 1 for item in items):
        keys = keys[:1]
    values = [defaults.get(keys[0])] * len(items) if keys else None
    for key in keys:
        values = [item.attributes.get(key, value) for item, value in zip(items, values or (), strict=True)]
    return values


def _listing(
    source: Source, network: _Network, label_keys: tuple[str, ...], defaults: dict[str, str]
) -> Listing:
    index: dict[str, int] = {}
    for item in network.nodes + network.edges:
        if None in item.ids:
            raise source.error("a node needs an id, and an edge a source and a target", item.line)
    for node in network.nodes:
        if str(node.ids[0]) in index:
            raise source.error(f"the id {shown(node.ids[0])} names two nodes; give each its own", node.line)
        index[str(node.ids[0])] = len(index)
    labels = list(index)
    for key in label_keys:
        names = [name or "" for name in _attribute(network.nodes, key, {}) or [""]]
        if all(names) and len(set(names)) == len(names):
            labels = names
            break
        if any(names):
            source.notes.append(f"not every node has a {key} of its own, so that is not used as the label")
    lines = [edge.line for edge in network.edges]
    ends = [look_up(source, index, [str(edge.ids[i]) for edge in network.edges], lines) for i in (0, 1)]

    wanted, weights = source.options.weight, None
    for name in (wanted,) if wanted else ("weight", "value"):
        if (texts := _attribute(network.edges, name, defaults)) is not None:
            source.notes.append(f"the weights are the attribute {name!r}")
            weights = fields.reals(source, ["1" if text is None else text for text in texts], lines)
            break
    if wanted and weights is None:
        known = {key for edge in network.edges for key in edge.attributes}.union(defaults)
        raise no_attribute(source, wanted, sorted(known))
    return Listing(np.stack(ends, axis=1), fields.typed_labels(labels), weights)


class _GraphML:
    """Collects the graphs of a document from expat's events. Nested graphs join their parent."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.networks: list[_Network] = []
        self.names: dict[str, str] = {}  # of attributes, by key
        self.defaults: dict[str, str] = {}  # of edge attributes
        self.open: list[tuple[str, dict[str, str], _Item | None]] = []
        self.text: list[str] = []
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text.append
        self.parser.EntityDeclHandler = self.parser.SkippedEntityHandler = self.refuse

    def refuse(self, *_: object) -> None:
        raise self.source.error(
            "XML entities are not expanded; write the text out", self.parser.CurrentLineNumber
        )

    def start(self, tag: str, given: dict[str, str]) -> None:
        tag, line, item = tag.rpartition(":")[2], self.parser.CurrentLineNumber, None
        parent = self.open[-1][0] if self.open else None
        if parent is None and tag != "graphml":
            raise self.source.error(
                f"expected <graphml>, found {shown(tag)}; export the graph as GraphML", line
            )
        if tag == "hyperedge":
            raise self.source.error("hyperedges cannot be read; replace them with edges", line)
        if tag == "key":
            self.names[given.get("id", "")] = given.get("attr.name", given.get("id", ""))
        elif tag == "graph" and parent == "graphml":
            self.networks.append(_Network())
        elif tag == "node" and parent == "graph" and self.networks:
            self.networks[-1].nodes.append(item := _Item(line, [given.get("id")]))
        elif tag == "edge" and parent == "graph" and self.networks:
            self.networks[-1].edges.append(item := _Item(line, [given.get("source"), given.get("target")]))
        self.open.append((tag, given, item))
        self.text.clear()

    def end(self, _: str) -> None:
        tag, given, _item = self.open.pop()
        if not self.open or not (value := "".join(self.text).strip()):
            return
        parent, outer, item = self.open[-1]
        if tag == "data" and item is not None:
            key = given.get("key", "")
            item.attributes[self.names.get(key, key)] = value
        elif tag == "NodeLabel" and (node := next((i for *_, i in reversed(self.open) if i), None)):
            node.attributes.setdefault("label", value)  # yEd keeps it among the node's graphics
        elif tag == "default" and parent == "key" and outer.get("for", "all") in ("edge", "all"):
            self.defaults[self.names[outer.get("id", "")]] = value
        self.text.clear()


def read_graphml(source: Source) -> Listing:
    """Labels are the ids or, where a program made those up, the attribute "name" or "label"."""
    document, text = _GraphML(source), source.text
    # expat wants the declaration at the very start, so white space moves behind it.
    declaration = re.match(r"(\s+)(<\?xml.*?\?>)", text)
    text = declaration[2] + declaration[1] + text[declaration.end() :] if declaration else text
    try:
        document.parser.Parse(text, True)
    except expat.ExpatError as error:
        raise source.error(f"the XML is damaged: {expat.ErrorString(error.code)}", error.lineno) from None
    network = document.networks[source.chosen(len(document.networks))]
    ids = [str(node.ids[0]) for node in network.nodes]
    keys: tuple[str, ...] = ()
    if all(re.fullmatch(r"n\d+(::n\d+)*", name) for name in ids):  # igraph, yEd
        keys = ("name", "label")
    elif all(map(fields.is_count, ids)):  # Cytoscape and Gephi; unlike networkx, they name a key by its id
        keys = ("name", "label") if fields.is_serial(ids) else ("name",)
        keys = tuple(key for key in keys if document.names.get(key) == key)
    return _listing(source, network, keys, document.defaults)


def read_gml(source: Source) -> Listing:
    """Labels are the attribute "label" or "name" if every node has its own, or else the ids."""
    networks: list[_Network] = []
    path: list[str] = []
    key, item, line, seen = None, _Item(0, []), 1, 0
    for match in _GML_TOKEN.finditer(source.text):
        token = match[0]
        line, seen = line + source.text.count("\n", seen, match.start()), match.start()
        if token.startswith("#"):
            continue
        if key is None and token == "]" and path:
            if path == ["graph", "node"]:
                # No edge can name a node without an id, so any unused one will do.
                unnamed = item.attributes.get("label", f"node {len(networks[-1].nodes)}")
                item.ids = [item.attributes.pop("id", unnamed)]
                networks[-1].nodes.append(item)
            elif path == ["graph", "edge"]:
                item.ids = [item.attributes.pop(end, None) for end in ("source", "target")]
                networks[-1].edges.append(item)
            path.pop()
        elif key is None and re.fullmatch(r"[^\W\d][\w.]*", token):
            key = token.lower() if token.lower() in _GML_KEYS else token
        elif key is None or token in ("]", '"'):
            raise source.error(f"expected a {'value' if key else 'key'} of GML, found {shown(token)}", line)
        else:
            if token == "[":
                path.append(key)
                if path == ["graph"]:
                    networks.append(_Network())
                item = _Item(line, []) if len(path) == 2 else item
            elif len(path) == 2:
                item.attributes[key] = re.sub(r"&#?\w{1,8};", lambda m: html.unescape(m[0]), token.strip('"'))
            key = None
    if path or key:
        raise source.error("the file ends inside a list or after a key; it may be cut short", line)
    return _listing(source, networks[source.chosen(len(networks))], ("label", "name"), {})


def read_pajek(source: Source) -> Listing:
    """Pajek's *Vertices with *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix."""
    networks: list[list[list[Row]]] = []  # of sections, each of which begins with its own title
    for row in Splitter(source).rows():
        if row.cells[0].lower() in ("*partition", "*vector", "*permutation", "*cluster"):
            networks.append([])  # has a *Vertices line too, but is no network
        elif row.cells[0].lower() == "*vertices" and not (networks and not networks[-1]):
            networks.append([[row]])
        elif row.cells[0].startswith("*") and networks:
            networks[-1].append([row._replace(cells=["*"]) if not networks[-1] else row])
        elif networks and networks[-1]:
            networks[-1][-1].append(row)
    networks = [sections for sections in networks if sections and sections[0][0].cells != ["*"]]
    (top, *vertices), *sections = networks[source.chosen(len(networks))]
    n, *first_mode = counts(source, top.line, top.cells[1:], "NODES [FIRST_MODE]")
    source.check_size(top.line, n)
    nodes = range(1, n + 1)

    edges: list[Row] = []
    for title, *rows in sections:
        edges += _pajek_edges(source, title, rows, n, sum(first_mode))
    lines = [edge.line for edge in edges]
    pairs = np.stack(
        [fields.indices(source, [e.cells[i] for e in edges], lines, nodes) for i in (0, 1)], axis=1
    )
    weights = None
    if any(len(edge.cells) > 2 for edge in edges):
        weights = fields.reals(source, [[*edge.cells, "1"][2] for edge in edges], lines)

    places = fields.indices(source, [row.cells[0] for row in vertices], [row.line for row in vertices], nodes)
    named = {
        place: row.cells[1] for place, row in zip(places.tolist(), vertices, strict=True) if row.cells[1:]
    }
    names = [named.get(i) or str(i + 1) for i in range(n)] if named else []
    if len(set(names)) < len(names):
        source.notes.append("some nodes share a label, so the labels are the nodes' numbers")
    return Listing(pairs, fields.typed_labels(names) if len(set(names)) == n else nodes, weights)


def _pajek_edges(source: Source, title: Row, rows: list[Row], n: int, first_mode: int) -> list[Row]:
    """One row of two ends, and perhaps a weight, for each edge of a section."""
    kind, edges = title.cells[0].lower(), []
    if kind not in ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix", "*network"):
        raise source.error(
            f"unknown section {shown(title.cells[0])}; use *Edges, *Arcs or *Matrix", title.line
        )
    # A two-mode matrix has rows for one mode, and columns for the other.
    skip = first_mode if len(rows) != n else 0
    if kind == "*matrix":
        check_count(source, title.line, skip or n, len(rows), "rows")
    for i, row in enumerate(rows, 1):
        if kind.endswith("list"):
            edges += [row._replace(cells=[row.cells[0], far]) for far in row.cells[1:]]
        elif kind == "*matrix":
            check_count(source, row.line, n - skip, len(row.cells), "columns")
            filled = np.flatnonzero(fields.reals(source, row.cells, [row.line] * (n - skip)))
            edges += [row._replace(cells=[str(i), str(skip + j + 1), row.cells[j]]) for j in filled]
        elif len(row.cells) < 2:
            raise source.error(f"expected the two ends of an edge, found {shown(row.cells)}", row.line)
        else:
            drawing = "[a-zA-Z_]+[12]?" if len(row.cells) > 3 else "[a-zA-Z]{1,3}[12]?"  # such as "c Blue"
            weighted = len(row.cells) > 2 and not re.fullmatch(drawing, row.cells[2])
            edges.append(row._replace(cells=row.cells[: 3 if weighted else 2]))
    return edges
