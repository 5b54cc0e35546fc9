"""Graphs by name: complete graphs, trees and random graphs, and the table that configs use."""

import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from rrjax._util.checks import suggestion, whole_number
from rrjax.errors import InputError
from rrjax.graphs.edge_lists import MAX_NODES, check_size
from rrjax.graphs.graph import Graph
from rrjax.graphs.lattices import cycle, grid, honeycomb, lattice_positions, path, triangular
from rrjax.graphs.stream import Stream


def complete(num_nodes: int) -> Graph:
    """Every pair of nodes joined.

    Args:
        num_nodes: n.

    Returns:
        A `Graph` with n (n - 1) / 2 edges.

    Example:
        >>> rrjax.graphs.complete(5)
        Graph(num_nodes=5, num_edges=10, max_degree=4)
    """
    n = _count("num_nodes", num_nodes)
    check_size(n, n * (n - 1) // 2)
    return _from_ranks(np.arange(n * (n - 1) // 2), n)


def star(num_nodes: int) -> Graph:
    """Node 0 joined to each of the others.

    Args:
        num_nodes: n, the centre included.

    Returns:
        A `Graph` with n - 1 edges.

    Example:
        >>> rrjax.graphs.star(4).degrees.tolist()
        [3, 1, 1, 1]
    """
    n = _count("num_nodes", num_nodes)
    return _filled_tree(n, max(n, 1))


def tree(branching: int, depth: int) -> Graph:
    """The tree in which every node but the leaves has the same number of children.

    Args:
        branching: That number.
        depth: The edges from the root to a leaf.

    Returns:
        A `Graph`, numbered level by level from the root, 0.

    Example:
        >>> rrjax.graphs.tree(2, 2).degrees.tolist()
        [2, 3, 3, 1, 1, 1, 1]
    """
    branching = whole_number("branching", branching, low=1)
    depth = whole_number("depth", depth)
    if branching > 1 and depth > 64:
        raise InputError(
            f"a tree of depth {depth:,} is over the limit of {MAX_NODES:,} nodes; lower the depth"
        )
    n = depth + 1 if branching == 1 else (branching ** (depth + 1) - 1) // (branching - 1)
    return _filled_tree(n, branching)


def erdos_renyi(
    num_nodes: int, p: float | None = None, *, mean_degree: float | None = None, seed: int = 0
) -> Graph:
    """A random graph in which each pair of nodes is joined independently.

    Args:
        num_nodes: n.
        p: The probability of each edge.
        mean_degree: Instead of `p`, which is then `mean_degree / (n - 1)`.
        seed: The same seed gives the same graph.

    Returns:
        A `Graph`.

    Example:
        >>> graph = rrjax.graphs.erdos_renyi(10_000, mean_degree=3, seed=1)
        >>> print(f"{graph.degrees.mean():.0f}")
        3
    """
    n = _count("num_nodes", num_nodes)
    if (p is None) == (mean_degree is None):
        raise InputError("erdos_renyi needs either p or mean_degree, and not both")
    name, value, top = ("p", p, 1) if mean_degree is None else ("mean_degree", mean_degree, max(n - 1, 0))
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= top:
        raise InputError(f"{name} must be a number from 0 to {top}, got {value!r}")
    chance, num_pairs = float(value) / max(top, 1), n * (n - 1) // 2
    check_size(n, round(chance * num_pairs))
    rng = Stream(_count("seed", seed))
    return _from_ranks(rng.subset(num_pairs, rng.binomial(num_pairs, chance)), n)


def random_regular(num_nodes: int, degree: int, *, seed: int = 0) -> Graph:
    """A random graph in which every node has `degree` neighbours.

    Half-edges are paired at random, and loops and double edges are then switched with other edges. So the
    law is close to uniform on large sparse graphs, but not exactly uniform.

    Args:
        num_nodes: n.
        degree: Less than n. It and n cannot both be odd.
        seed: The same seed gives the same graph.

    Returns:
        A `Graph`.

    Example:
        >>> rrjax.graphs.random_regular(100, 3, seed=1)
        Graph(num_nodes=100, num_edges=150, max_degree=3)
    """
    n, degree = _count("num_nodes", num_nodes), _count("degree", degree)
    if degree >= max(n, 1) or n * degree % 2:
        raise InputError(
            f"no graph of {n} nodes has degree {degree} everywhere: degree must be below num_nodes,"
            " and one of the two must be even"
        )
    check_size(n, n * degree // 2)
    rng = Stream(_count("seed", seed))
    dense = n > 0 and 2 * degree >= n  # switches would rarely succeed, so draw the complement
    ranks = None
    while ranks is None:
        ranks = _switched_pairing(rng, n, n - 1 - degree if dense else degree)
    if dense:
        ranks = np.delete(np.arange(n * (n - 1) // 2), ranks)
    return _from_ranks(ranks, n)


def _switched_pairing(rng: Stream, n: int, degree: int) -> np.ndarray | None:
    """The sorted ranks of a regular graph's edges, or None if the switches got stuck."""
    pairs = rng.permutation(np.repeat(np.arange(n), degree)).reshape(-1, 2)
    for _ in range(200):
        ranks = _ranks(pairs)
        order = np.argsort(ranks, kind="stable")
        ranks = ranks[order]
        bad = order[(ranks < 0) | (np.diff(ranks, prepend=-1) == 0)]
        if len(bad) == 0:
            return ranks
        other = rng.below(np.full(len(bad), len(pairs)))
        flipped = rng.uniform((len(bad), 1)) < 0.5
        # Each proposal turns the edges (a, b) and (c, d) into (a, c) and (b, d).
        new = np.stack([pairs[bad], np.where(flipped, pairs[other, ::-1], pairs[other])], axis=2)
        wanted, slots = _ranks(new), np.stack([bad, other], axis=1)
        absent = np.searchsorted(ranks, wanted) == np.searchsorted(ranks, wanted, side="right")
        accept = ((wanted >= 0) & absent & _occurs_once(wanted) & _occurs_once(slots)).all(axis=1)
        pairs[slots[accept]] = new[accept]
    return None


def _occurs_once(values: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    return (counts[inverse] == 1).reshape(values.shape)


def _ranks(pairs: np.ndarray) -> np.ndarray:
    """The place of each pair among the edges of a complete graph; -1 for a loop."""
    low, high = np.minimum(pairs[..., 0], pairs[..., 1]), np.maximum(pairs[..., 0], pairs[..., 1])
    return np.where(low == high, -1, high * (high - 1) // 2 + low)


def _from_ranks(ranks: np.ndarray, n: int) -> Graph:
    firsts = np.arange(n) * (np.arange(n) - 1) // 2
    high = np.searchsorted(firsts, ranks, side="right") - 1
    return Graph.from_edges(np.stack([ranks - firsts[high], high], axis=1), n)


def _filled_tree(n: int, branching: int) -> Graph:
    check_size(n, max(n - 1, 0))
    child = np.arange(1, n)
    return Graph.from_edges(np.stack([(child - 1) // branching, child], axis=1), n)


def _count(name: str, value: int) -> int:
    return whole_number(name, value, high=2**64 - 1)


_LATTICES = grid, triangular, honeycomb, path, cycle
FAMILIES: dict[str, Any] = {
    f.__name__: f for f in (*_LATTICES, star, complete, tree, random_regular, erdos_renyi)
}


def build(family: str, arguments: Mapping[str, Any]) -> Graph:
    """The graph that a config asks for. The name may be in any case, and have "-" for "_"."""
    function = FAMILIES[_known(family)]
    parameters = inspect.signature(function).parameters
    for key in arguments:
        if key not in parameters:
            raise InputError(
                f"the graph family {family} has no argument {key!r}; {suggestion(key, parameters)}"
            )
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise InputError(f"the graph family {family} needs {key}; it takes {', '.join(parameters)}")
    return function(**arguments)


def positions(family: str, arguments: Mapping[str, Any]) -> np.ndarray | None:
    """`[n, 2]` coordinates at which to draw `build(family, arguments)`; None where it has no plane layout."""
    name = _known(family)
    if name in ("grid", "triangular", "honeycomb"):
        return lattice_positions(name, arguments["shape"])
    if name == "path":
        return lattice_positions("grid", arguments["num_nodes"])
    if name in ("cycle", "complete"):
        angle = np.linspace(0, 2 * np.pi, arguments["num_nodes"], endpoint=False)
        return np.stack([np.sin(angle), np.cos(angle)], axis=1)
    return None


def _known(family: str) -> str:
    name = str(family).lower().replace("-", "_")
    if name not in FAMILIES:
        raise InputError(f"unknown graph family {family!r}; {suggestion(name, FAMILIES)}")
    return name
