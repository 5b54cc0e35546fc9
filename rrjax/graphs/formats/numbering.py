"""Decides which nodes an edge list has, and in what order."""

import collections
import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from rrjax.graphs.formats.source import Source

_POWERS = 10 ** np.arange(1, 19)
_GUESSES_PER_NAME = 8
_SMALL = 100  # ids below this count from 0 or 1, however few of them occur


def plain_integers(sources: list[str], targets: list[str]) -> np.ndarray | None:
    """`[m, 2]` int64 if each cell is an integer written in the shortest way, so not "007" or "+7"."""
    cells = sources + targets
    try:
        ids = np.array(cells, dtype=np.int64)
    except (ValueError, OverflowError):
        return None
    characters = len(ids) + np.searchsorted(_POWERS, np.abs(ids), side="right").sum() + (ids < 0).sum()
    return ids.reshape(2, -1).T if characters == len("".join(cells)) else None


class Names:
    """Numbers names in the order in which they first appear.

    Look-ups in a large dictionary wait for memory one after another. So NumPy, whose reads overlap, first
    guesses each number from the name's hash, and the dictionary sees only the wrong guesses.
    """

    def __init__(self) -> None:
        self.index: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        self._names = np.empty(1, object)  # by number
        self._guesses = np.zeros(_GUESSES_PER_NAME, np.int32)  # by hash

    def pairs(self, sources: list[str], targets: list[str]) -> np.ndarray:
        cells = sources + targets
        cells[0::2], cells[1::2] = sources, targets
        hashes, names = np.fromiter(map(hash, cells), np.int64, len(cells)), np.array(cells, object)
        numbers = self._guesses[hashes & (len(self._guesses) - 1)]
        wrong, known = np.flatnonzero(self._names[numbers] != names), len(self.index)
        numbers[wrong] = np.fromiter(map(self.index.__getitem__, names[wrong]), np.int32, len(wrong))
        while len(self._names) < len(self.index):
            self._names = np.concatenate([self._names, np.empty_like(self._names)])
            self._guesses = np.tile(self._guesses, 2)
        new = wrong[numbers[wrong] >= known]
        self._names[numbers[new]] = names[new]
        self._guesses[hashes[wrong] & (len(self._guesses) - 1)] = numbers[wrong]
        return numbers.reshape(-1, 2)


def numbered(
    source: Source, ids: np.ndarray, declared: int | None = None
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Indices and ascending labels for `[m, 2]` integer ids. `declared` is a node count from the file.

    Ids that count from 0 or 1 keep their gaps, as isolated nodes. Other ids are just names.
    """
    count = source.options.num_nodes if source.options.num_nodes is not None else declared
    source.check_size(None, count or 0, len(ids))
    if len(ids) == 0:
        return ids, range(count or 0)
    low, high = int(ids.min()), int(ids.max())
    if high - low < 4 * ids.size:
        occurs = np.zeros(high - low + 1, bool)
        occurs[ids - low] = True
        present, pairs = np.flatnonzero(occurs) + low, (np.cumsum(occurs, dtype=np.int32) - 1)[ids - low]
    else:
        present, pairs = np.unique(ids.ravel(), return_inverse=True)
    nodes = None
    if count is not None and count != len(present):
        if low >= 0 and high < count + (low > 0):
            nodes = range(1, count + 1) if low > 0 else range(count)
            if low > 0 and high < count:
                source.warn(f"neither node 0 nor node {count} is in an edge; nodes are counted from 1")
        elif source.options.num_nodes is not None:
            raise source.error(
                f"num_nodes is {count:,}, but the edges have {len(present):,} ids from {low} to {high};"
                " correct num_nodes (--num-nodes) or leave it out"
            )
        else:
            source.warn(f"the file declares {count:,} nodes, but its edges have {len(present):,} ids")
    elif count is None and low in (0, 1) and high - low < max(2 * len(present), _SMALL - low):
        nodes = range(low, high + 1)
        if len(nodes) > len(present):
            message = (
                f"{len(nodes) - len(present):,} id(s) between {low} and {high} are in no edge and are kept as"
                f" isolated nodes; to leave them out, set num_nodes (--num-nodes) to {len(present)}"
            )
            source.warn(message) if len(nodes) > 2 * len(present) else source.notes.append(message)
    if nodes is None and len(present) == high - low + 1:
        nodes = range(low, high + 1)
    if nodes is None:
        source.notes.append(f"the nodes are the ids that occur, in ascending order from {low} to {high}")
        return pairs.reshape(-1, 2), present.tolist()
    source.notes.append(f"nodes are counted from {nodes.start}")
    return ids - nodes.start, nodes
