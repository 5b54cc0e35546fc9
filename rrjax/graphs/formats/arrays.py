"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is unpickled."""

import contextlib
import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from rrjax._util import text
from rrjax.errors import InputError
from rrjax.graphs.edge_lists import matrix_entries
from rrjax.graphs.formats.matrices import is_small_matrix
from rrjax.graphs.formats.numbering import numbered
from rrjax.graphs.formats.source import Listing, Source


def array_format(source: Source) -> str | None:
    """ "npy" or "npz" if the content is one of them."""
    if source.data.startswith(b"\x93NUMPY"):
        return "npy"
    return "npz" if source.data.startswith(b"PK\x03\x04") and b".npy" in source.data[:300] else None


@contextlib.contextmanager
def _loading(source: Source) -> Iterator[None]:
    """NumPy, SciPy and zipfile raise a dozen kinds of error on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120]
        raise source.error(f"not a readable NumPy or SciPy file ({reason}); save it again") from None


def _load_npy(source: Source, data: bytes) -> np.ndarray:
    file = io.BytesIO(data)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biuf":
        raise source.error(
            f"the array holds {dtype}, and only plain numbers are read, never pickles; save it as numbers"
        )
    if math.prod(shape) * dtype.itemsize > len(data):
        claim = " × ".join(f"{side:,}" for side in shape)
        raise source.error(f"the header claims {claim} values, but the file is cut short; save it again")
    return np.load(io.BytesIO(data), allow_pickle=False)


def load_array(source: Source) -> Any:
    """The one array in the file, dense or in SciPy's coordinate form."""
    with _loading(source):
        if array_format(source) != "npz":
            return _load_npy(source, source.data)
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
            if size > text.MAX_BYTES:
                raise source.error(f"it unpacks to {size:,} bytes, over the limit of {text.MAX_BYTES:,}")
            if len(names) == 1:
                return _load_npy(source, archive.read(names[0]))
            if "format.npy" not in names:
                raise source.error(
                    f"it holds {len(names)} arrays; save one with numpy.save or scipy.sparse.save_npz"
                )
            source.check_size(None, int(_load_npy(source, archive.read("shape.npy")).max()))
        matrix = scipy.sparse.load_npz(io.BytesIO(source.data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
        return scipy.sparse.coo_array(matrix)


def read_array(source: Source, format: str | None) -> Listing:
    """A square matrix or a list of edges: as `format` says, or else as the shape does."""
    array = load_array(source)
    shape, sparse = array.shape, scipy.sparse.issparse(array)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise source.error(f"expected a real matrix, found {array.dtype} of shape {shape}")
    if source.needs_diagonal and np.isnan(array.diagonal()).any():
        raise source.error("the diagonal holds NaN; write 0 where there is no term")
    if not sparse and shape[0] == shape[1] and format != "edgelist" and np.isnan(array.diagonal()).any():
        np.fill_diagonal(array, np.nan_to_num(array.diagonal(), posinf=np.inf, neginf=-np.inf))
        format = "matrix"
    if not np.isfinite(array.data[array.row != array.col] if sparse else array).all():
        raise source.error("the array holds NaN or infinity; write 0 where there is no edge")
    matrix = format == "matrix" or sparse or (shape[0] == shape[1] and format != "edgelist")
    if matrix and format != "matrix" and not sparse and shape[0] in (2, 3) and array.dtype != bool:
        hollow = (array == array.T).all() and not array.diagonal().any()
        matrix = hollow or is_small_matrix(source, array.astype(np.float64))
    if matrix:
        if shape[0] != shape[1]:
            raise source.error(f"a matrix must be square, but this one has shape {shape}")
        source.check_size(None, shape[0], array.nnz if sparse else int(np.count_nonzero(array)))
        pairs, weights = matrix_entries(array)
        return Listing(pairs, range(shape[0]), weights)
    if shape[0] == 2 and shape[1] > 3:
        array = array.T
    source.check_size(None, 0, len(array))
    ends = array[:, :2]
    whole = array.dtype.kind in "iu" or (array.dtype.kind == "f" and (ends == np.floor(ends)).all())
    huge = ends.size and max(-float(ends.min()), float(ends.max())) > 2**62
    if array.shape[1] not in (2, 3) or not whole or huge:
        raise source.error(
            f"an array of shape {shape} is neither a square matrix nor rows of two node numbers and a weight"
        )
    source.notes.append("the array lists edges")
    return Listing(*numbered(source, ends.astype(np.int64)), array[:, 2] if array.shape[1] == 3 else None)
