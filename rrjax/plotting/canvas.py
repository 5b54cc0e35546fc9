"""Puts a number for each node or edge on a picture of its lattice or graph."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from rrjax.graphs import Graph, families

_MOST_LAID_OUT = 3000  # nodes; a spring layout of more takes minutes and shows nothing
_MOST_LABELLED = 40
_FAINT = "#b8b8b8"


@dataclasses.dataclass(frozen=True)
class Canvas:
    """Where the nodes of a graph go.

    Attributes:
        places: `[n, 2]`, or None for a graph that is drawn as rows of cells, in the order of its nodes.
        shape: For a grid, which is drawn as cells too: the rows and columns of its first plane.
        shown: The edges to draw. Those that wrap round a lattice would cross the whole picture.
    """

    graph: Graph
    places: np.ndarray | None
    shape: tuple[int, int] | None
    shown: np.ndarray
    caption: str = ""
    is_lattice: bool = False

    @classmethod
    def of(cls, graph: Graph, source: dict[str, Any]) -> Self:
        """`source` may name the graph's family and its arguments. Without that, lattices are recognised."""
        graph = jax.tree.map(np.asarray, graph)
        if "family" not in source:
            source = next((guess for guess in _lattices_like(graph) if _is_lattice(graph, guess)), {})
        family, every = source.get("family"), np.ones(graph.num_edges, bool)
        places = None if family is None else families.positions(family, source)
        if family == "grid" and len(source["shape"]) > 2 and graph.num_nodes:
            rows, columns = source["shape"][-2:]
            return cls(graph, None, (rows, columns), every, "first plane")
        if places is not None and "shape" in source:
            shape = (source["shape"][0], source["shape"][1]) if len(source["shape"]) == 2 else None
            lengths = np.linalg.norm(np.diff(places[graph.edges], axis=1), axis=(1, 2))
            return cls(graph, places, shape if family == "grid" else None, lengths < 1.01, is_lattice=True)
        if places is None and graph.num_nodes <= _MOST_LAID_OUT:
            places = _laid_out(graph)
        return cls(graph, places, None, every, "in rows, in the graph's order" if places is None else "")

    def nodes(self, axes: Axes, values: np.ndarray, **colors: Any) -> Any:
        """Returns what a colour bar needs."""
        if self.shape is not None or self.places is None:
            return _cells(axes, values, self.shape, **colors)
        width, (x, y) = self._node_width(axes), self.places.T
        self._lines(axes, self.shown, colors=_FAINT, linewidths=min(width / 8, 1))
        outline: dict[str, Any] = {"edgecolors": "#555555", "linewidths": min(width / 16, 0.6)}
        dots = axes.scatter(x, y, c=values, s=width**2, zorder=2, **outline, **colors)
        self._label(axes, width)
        return dots

    def edges(self, axes: Axes, values: np.ndarray, *, only: np.ndarray | None = None, **colors: Any) -> Any:
        """Edges that are not in `only` are left faint."""
        if self.places is None:
            return _cells(axes, values if only is None else np.where(only, values, np.nan), None, **colors)
        width, (x, y) = self._node_width(axes), self.places.T
        keep = self.shown if only is None else self.shown & only
        self._lines(axes, self.shown & ~keep, colors="#e6e6e6", linewidths=min(width / 10, 0.8))
        lines = self._lines(axes, keep, array=values[keep], linewidths=min(width / 3, 3), **colors)
        axes.scatter(x, y, c="#555555", s=(width / 4) ** 2, linewidths=0, zorder=2)
        self._label(axes, width / 4)
        return lines

    def _node_width(self, axes: Axes) -> float:
        """In points."""
        side = 72 * min(axes.bbox.width, axes.bbox.height) / axes.figure.dpi
        across = np.sqrt(self.graph.num_nodes)
        if self.places is not None and self.is_lattice:
            across = 0.8 * np.ptp(self.places, axis=0).max()  # in bonds
        return min(0.5 * side / max(across, 1), 13)

    def _lines(self, axes: Axes, keep: np.ndarray, **style: Any) -> LineCollection:
        assert self.places is not None
        lines = LineCollection(list(self.places[self.graph.edges[keep]]), capstyle="round", zorder=1, **style)
        lines.set_rasterized(bool(keep.sum() > 20_000))
        axes.add_collection(lines)
        axes.set_aspect("equal")
        axes.margins(0.06)
        _bare(axes, frame=False)
        return lines

    def _label(self, axes: Axes, width: float) -> None:
        named = self.graph.num_nodes <= _MOST_LABELLED and not isinstance(self.graph.labels, range)
        if self.places is None or not named:
            return
        axes.margins(0.16)
        for label, (x, y) in zip(self.graph.labels, self.places, strict=True):
            style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 7}
            axes.annotate(str(label)[:20], (x, y), (0, width / 2 + 2), **style)


def _lattices_like(graph: Graph) -> Iterator[dict[str, Any]]:
    """In a lattice, the neighbours of the first nodes tell how long a row is."""
    n = graph.num_nodes
    if n < 4 or graph.max_degree > 6:
        return
    near = set(graph.neighbors[: graph.offsets[2]].tolist())
    strides = sorted(stride for stride in near if stride > 1 and n % stride == 0)
    for stride in strides:
        yield from ({"family": name, "shape": [n // stride, stride]} for name in ("grid", "triangular"))
        if stride % 2 == 0:
            yield {"family": "honeycomb", "shape": [n // stride, stride // 2]}
    for row, plane in itertools.combinations(strides, 2):
        if plane % row == 0:
            yield {"family": "grid", "shape": [n // plane, plane // row, row]}


def _is_lattice(graph: Graph, guess: dict[str, Any]) -> bool:
    def codes(edges: np.ndarray) -> np.ndarray:
        return np.sort(edges.min(axis=1).astype(np.int64) * graph.num_nodes + edges.max(axis=1))

    cells, bonds = math.prod(guess["shape"]), len(guess["shape"]) + (guess["family"] != "grid")
    most_wrapping = sum(2 * cells // side for side in guess["shape"])
    if min(guess["shape"]) < 2 or not 0 <= bonds * cells - graph.num_edges <= most_wrapping:
        return False
    wraps = itertools.product(*([True, False] if side > 2 else [False] for side in guess["shape"]))
    built = (families.build(guess["family"], {"shape": guess["shape"], "periodic": wrap}) for wrap in wraps)
    return any(np.array_equal(codes(lattice.edges), codes(graph.edges)) for lattice in built)


def _laid_out(graph: Graph) -> np.ndarray:
    network = networkx.empty_graph(graph.num_nodes)
    network.add_edges_from(graph.edges.tolist())
    # Unseen edges hold the components together, which would otherwise drift far apart.
    lowest = [min(component) for component in networkx.connected_components(network)]
    network.add_edges_from((lowest[i // 3], lowest[i + 1]) for i in range(len(lowest) - 1))
    if 2 < graph.num_nodes <= 1000:
        found = networkx.kamada_kawai_layout(network)
    else:
        found = networkx.spring_layout(network, seed=0, method="energy")
    return np.array([found[node] for node in network]).reshape(-1, 2)


def _cells(axes: Axes, values: np.ndarray, shape: tuple[int, int] | None, **colors: Any) -> Any:
    if shape is None:
        columns = max(int(np.ceil(np.sqrt(len(values)))), 1)
        shape = max(-(-len(values) // columns), 1), columns
    cells = np.full(shape[0] * shape[1], np.nan, np.float32)
    cells[: len(values)] = values[: len(cells)]
    _bare(axes, frame=True)
    return axes.imshow(cells.reshape(shape), interpolation="nearest", **colors)


def _bare(axes: Axes, *, frame: bool) -> None:
    axes.set_xticks([])
    axes.set_yticks([])
    for spine in axes.spines.values():
        spine.set(visible=frame, color=_FAINT)
