"""The graph type: an immutable pytree of index arrays, built once on the host."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from rrjax.errors import InputError
from rrjax.graphs import edge_lists, labelled
from rrjax.graphs.layout import Lattice, lattice_of
from rrjax.graphs.origin import Origin

Array = Any  # a read-only NumPy array on the host, a tracer under a JAX transformation

_ALIGNMENT = 64  # bytes


def _naming_constructors(cls: type[Graph]) -> type[Graph]:
    """Answers `Graph(data)` with the constructor to use, and not with a list of missing fields."""
    plain = cls.__init__

    @functools.wraps(plain)
    def init(self: Graph, *args: Any, **kwargs: Any) -> None:
        try:
            plain(self, *args, **kwargs)
        except TypeError:
            raise InputError(
                f"a Graph is not built by calling the class; {how_to_build(*args[:1])}"
            ) from None

    cls.__init__ = init  # type: ignore[method-assign]
    return cls


def _frozen(array: np.ndarray) -> np.ndarray:
    """A read-only copy, aligned so that JAX can use it on the CPU where it lies."""
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -room.ctypes.data % _ALIGNMENT)
    copy[...] = array
    copy.flags.writeable = False
    return copy


def how_to_build(data: Any = None) -> str:
    """The remedy for `data` where a graph belongs."""
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if isinstance(data, Graph):
        return "this is one already, and needs no copy"
    if hasattr(data, "is_multigraph"):
        return "use rrjax.Graph.from_networkx(graph)"
    if isinstance(data, str | os.PathLike):
        return "use rrjax.graphs.read(path)"
    if len(shape) == 2 and shape[0] == shape[1] > 2:
        return "use rrjax.Graph.from_matrix(matrix)"
    return "use rrjax.Graph.from_edges(pairs), from_matrix or from_networkx, or a family of rrjax.graphs"


@jax.tree_util.register_pytree_node_class
@_naming_constructors
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A simple undirected graph. Build one with a `from_*` method or a function of `rrjax.graphs`.

    Nodes and edges keep the order, and edges the direction, in which they were first given.

    Attributes:
        num_nodes: n.
        num_edges: m.
        max_degree: The largest number of neighbours of any node.
        labels: The name of each node; `range(n)` when none were given.
        edges: `[m, 2]` node indices.
        weights: `[m]`, or None. No model uses them unless they are passed as a parameter.
        offsets: `[n + 1]`. Node v owns the slots `offsets[v]:offsets[v + 1]` of the next two arrays.
        neighbors: `[2m]` the node at the far end of each slot, ascending within a node.
        incident: `[2m]` the edge of each slot.
        search_order: `[n]` the nodes in breadth-first order, one component after another.
    """

    num_nodes: int
    num_edges: int
    max_degree: int
    labels: Sequence[Hashable]
    edges: Array
    weights: Array | None
    offsets: Array
    neighbors: Array
    incident: Array
    search_order: Array
    _lattice: Lattice | None = None  # static, so it is found only for large graphs
    _origin: Origin[Graph] | None = None

    @classmethod
    def from_edges(
        cls,
        edges: ArrayLike | Iterable[Sequence[Hashable]],
        num_nodes: int | None = None,
        *,
        weights: ArrayLike | Mapping[Any, float] | None = None,
        labels: Sequence[Hashable] | None = None,
        duplicates: str = "error",
    ) -> Graph:
        """Builds a graph from pairs of nodes.

        An edge given twice with one weight is one edge. Self-loops are dropped with a warning.

        Args:
            edges: `[m, 2]` indices, counted from 0; or pairs of names, such as strings or tuples. Names
                are numbered as they first appear, or as in `labels`.
            num_nodes: Defaults to the number of labels, or else to the largest index plus one.
            weights: One finite number for each row of `edges`. A mapping or a Series is matched by
                its pairs of nodes, or by its index if `edges` is a DataFrame.
            labels: One distinct name for each node.
            duplicates: What becomes of a pair given with different weights: "error", "first", "last",
                "min", "max", "mean" or "sum".

        Returns:
            The `Graph`.

        Example:
            >>> roads = rrjax.Graph.from_edges([("Bern", "Basel"), ("Bern", "Chur")], weights=[1.0, 2.5])
            >>> roads.labels
            ('Bern', 'Basel', 'Chur')
            >>> roads.edges.tolist(), roads.weights.tolist()
            ([[0, 1], [0, 2]], [1.0, 2.5])
        """
        indices, labels = labelled.indexed_edges(edges, labels)
        pairs, names = edge_lists.checked_edges(indices, num_nodes, labels)
        weights = labelled.weights_by_row(weights, edges, pairs, names)
        values = edge_lists.checked_weights(weights, len(pairs))
        pairs, values = edge_lists.simplified(pairs, values, names, duplicates)
        offsets, neighbors, incident = edge_lists.adjacency(pairs, len(names))
        order = edge_lists.search_order(offsets, neighbors)
        arrays: list[Array] = [
            a if a is None else _frozen(a) for a in (pairs, values, offsets, neighbors, incident, order)
        ]
        sizes = len(names), len(pairs), int(np.diff(offsets).max(initial=0))
        fields: tuple[Any, ...] = (*sizes, names, *arrays, lattice_of(pairs, len(names)))
        return cls(*fields)

    @classmethod
    def from_matrix(
        cls, matrix: Any, *, labels: Sequence[Hashable] | None = None, duplicates: str = "error"
    ) -> Graph:
        """Builds a graph from a square adjacency or weight matrix.

        Every nonzero entry is an edge, in row-major order, and its value is the edge's weight. A
        boolean matrix gives no weights.

        Args:
            matrix: `[n, n]`: dense, SciPy sparse, or a DataFrame, whose columns are matched to its rows by
                label, and name the nodes.
            labels, duplicates: As for `Graph.from_edges`.

        Returns:
            The `Graph`.

        Example:
            >>> graph = rrjax.Graph.from_matrix([[0, 2, 0], [2, 0, -1], [0, -1, 0]])
            >>> graph.edges.tolist(), graph.weights.tolist()
            ([[0, 1], [1, 2]], [2.0, -1.0])
        """
        matrix, labels = labelled.aligned_matrix(matrix, labels)
        if not scipy.sparse.issparse(matrix):
            matrix = edge_lists.numeric(matrix, "the matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"the matrix must be square, got shape {matrix.shape}; for pairs of nodes use from_edges"
            )
        pairs, weights = edge_lists.matrix_entries(matrix)
        return cls.from_edges(pairs, matrix.shape[0], weights=weights, labels=labels, duplicates=duplicates)

    @classmethod
    def from_networkx(cls, graph: Any, *, weight: str | None = "weight", duplicates: str = "error") -> Graph:
        """Builds a graph from a networkx graph.

        Args:
            graph: Of any kind. Its nodes become the labels.
            weight: The edge attribute that holds the weights; None ignores them. Where only some edges have
                it, the others weigh 1, as in networkx.
            duplicates: As for `Graph.from_edges`.

        Returns:
            The `Graph`.

        Example:
            >>> import networkx
            >>> rrjax.Graph.from_networkx(networkx.petersen_graph())
            Graph(num_nodes=10, num_edges=15, max_degree=3)
        """
        if not (hasattr(graph, "nodes") and hasattr(graph, "is_multigraph")):
            raise InputError(f"from_networkx needs a networkx graph, got {type(graph).__name__}")
        index = {node: i for i, node in enumerate(graph.nodes)}
        rows = list(graph.edges(data=True))
        weighted = weight is not None and any(weight in data for _, _, data in rows)
        return cls.from_edges(
            [(index[u], index[v]) for u, v, _ in rows],
            weights=[data.get(weight, 1.0) for _, _, data in rows] if weighted else None,
            labels=list(index),
            duplicates=duplicates,
        )

    @property
    def degrees(self) -> Array:
        """`[n]` the number of neighbours of each node."""
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def _edges_in_use(self) -> Array:
        """How many edges are real. Any after them are padding, which lets graphs share a compiled program."""
        return self.offsets[-1] // 2

    def bare(self) -> Graph:
        """This graph without labels and weights, so that neither causes a recompilation."""
        return dataclasses.replace(self, labels=range(self.num_nodes), weights=None)

    def concrete(self) -> Graph:
        """This graph's structure in readable arrays, even where the graph was passed into `jit`.

        The function being traced then belongs to these very edges, and is traced again for others. One case
        escapes: a graph that a cached inner `jit` returns may stand for the graph of that function's first
        call. So a caller must also check at run time that `edges` are the ones it has read.
        """
        return self if self._is_readable() else self._source.pin().bare()

    @property
    def _structure(self) -> tuple[Array, ...]:
        return (self.edges,)

    def _is_readable(self) -> bool:
        return isinstance(self.edges, np.ndarray | jax.Array) and not isinstance(self.edges, jax.core.Tracer)

    @functools.cached_property
    def _source(self) -> Origin[Graph]:
        # Cached, because `jit` flattens its arguments more than once and must see one object.
        return Origin(self) if self._is_readable() or self._origin is None else self._origin

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[Any, ...]]:
        leaves = (self.edges, self.weights, self.offsets, self.neighbors, self.incident, self.search_order)
        sizes = self.num_nodes, self.num_edges, self.max_degree
        return leaves, (*sizes, self.labels, self._lattice, self._source)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Array, ...]) -> Graph:
        *sizes, lattice, origin = static
        return cls(*(*sizes, *leaves, lattice, origin))

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, max_degree={self.max_degree})"
