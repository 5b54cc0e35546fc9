"""Files that hold all the terms of a quadratic form: a matrix with its diagonal, or rows "i j value"."""

from typing import Any

import numpy as np

from rrjax._util.text import FilePath
from rrjax.graphs.formats import arrays, counted, detection, foreign
from rrjax.graphs.formats.rows import Splitter
from rrjax.graphs.formats.source import Listing, Options, Source

_FORMATS = ("matrix", "edgelist", "gset", "matrix-market", "npy", "npz")


def read_terms(
    path: FilePath, *, added: bool, format: str | None = None, **options: Any
) -> tuple[Listing, str | None]:
    """A matrix's entries, with its diagonal, and whether the file says that its variables are BINARY or SPIN.

    With `added`, the caller adds the entries (i, j) and (j, i). The options are those of `read`.
    """
    source, format = Source(path, Options(**options)), detection.named_format(format)
    source.needs_diagonal = True
    declared = None if arrays.array_format(source) else foreign.vartype(source)
    if declared and foreign.is_qubo(source):
        return _read_qbsolv(source), declared
    format, listing = detection.parse(source, format or (declared and "edgelist"))
    if format not in _FORMATS:
        raise source.error(f"the format {format} has no diagonal; give a matrix, or rows 'i j value'")
    pairs, weights = listing.pairs, listing.weights
    if weights is None and len(pairs) and format in ("edgelist", "gset"):
        raise source.error("the rows have no values; write 'i j value', or set format (--format) to matrix")
    weights, apart = np.ones(len(pairs)) if weights is None else weights, pairs[:, 0] != pairs[:, 1]
    if format == "matrix-market" and "symmetric" in source.text[:1000].lstrip().partition("\n")[0].lower():
        pairs = np.concatenate([pairs, pairs[apart, ::-1]])
        weights = np.concatenate([weights, weights[apart]])
    elif added and format == "gset" and apart.any():
        source.warn(
            "each row counts once; if the rows are one triangle of a symmetric matrix, as in Biq Mac and"
            " OR-Library, double those off the diagonal"
        )
    if not added and len(np.unique(pairs[pairs[:, 0] == pairs[:, 1], 0])) < len(apart) - apart.sum():
        raise source.error("an entry of the diagonal is given twice; keep one")
    listing = Listing(pairs, listing.labels, weights)
    return _without_gaps(listing) if declared else listing, declared


def _read_qbsolv(source: Source) -> Listing:
    """ "p qubo TOPOLOGY LIMIT NODES COUPLERS", and rows "i j value" that count from 0."""
    splitter = Splitter(source, None, ("c", "C", "#", "%"))
    header = next(splitter.rows())
    limit, nodes, couplers = counted.counts(source, header.line, header.cells[3:], "LIMIT NODES COUPLERS")
    source.check_size(header.line, limit, couplers)
    listing = counted.edge_rows(splitter, splitter.after(header), range(limit), 3)
    counted.check_count(source, header.line, nodes + couplers, len(listing.pairs), "entries")
    return _without_gaps(listing)


def _without_gaps(listing: Listing) -> Listing:
    """In these formats, a number that never occurs is no variable."""
    used, pairs = np.unique(listing.pairs.ravel(), return_inverse=True)
    return Listing(pairs.reshape(-1, 2), [listing.labels[i] for i in used.tolist()], listing.weights)
