"""The one place that turns a user's file into text, however it was saved."""

import bz2
import codecs
import contextvars
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from typing import Any, TypeAlias

from rrjax.errors import InputError, RRJaxWarning

FilePath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 4 * 2**30  # of one file, after decompression
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY&SY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_BLOCK = 2**24
# A small file that unpacks this far is refused before it takes the machine's memory and minutes of parsing.
_BOMB_BYTES, _BOMB_RATIO = 2**27, 200
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# How the binary files that people mistake for text begin.
_BINARY = {
    "a zip archive or a spreadsheet": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "a MATLAB file": (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"),
    "an HDF5 file": (b"\x89HDF",),
    "a Parquet or Arrow file": (b"PAR1\x15", b"ARROW1\0"),
    "a file of R objects": (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"),
    "a pickle": (b"\x80\x04\x95", b"\x80\x05\x95"),
    "a Zstandard archive": (b"\x28\xb5\x2f\xfd",),
}
# Five bytes have no letter in cp1252. Windows keeps them as they are, and so labels stay distinct.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CONTROLS = bytes([*range(9), *range(14, 26), *range(27, 32)]).decode()


# How the flags begin that set the options of the file being read: those of a graph, unless a caller says.
flag_prefix = contextvars.ContextVar("flag_prefix", default="--")


def setting(option: str) -> str:
    """An option that graphs and files of values share, with its flag, as a message names it."""
    return f"{option} ({flag_prefix.get()}{option})"


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """The text of a file, with "\\n" line ends and no byte-order mark.

    The file may be compressed with gzip, bzip2 or xz. UTF-8, UTF-16 and marked UTF-32 are recognised.
    Anything else is read as `encoding` or, without it, as Windows-1252 with a warning.
    """
    return decode(read_bytes(path), os.fspath(path), encoding=encoding)


def read_bytes(path: FilePath) -> bytes:
    """The content of a file, decompressed if it is gzip, bzip2 or xz."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {type(path).__name__}")
    name = os.fspath(path)
    try:
        with open(os.path.expanduser(name), "rb") as file:
            _check_length(name, os.fstat(file.fileno()).st_size)
            data = _limited(file, name)
    except FileNotFoundError:
        raise InputError(f"{name}: no such file; check the path") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        if os.path.isdir(name):
            raise InputError(f"{name} is a folder; give the path of a file") from None
        raise InputError(f"{name} cannot be read: {getattr(error, 'strerror', error)}") from None
    unpack = next((opener for start, opener in _PACKED.items() if re.match(start, data)), None)
    try:
        return _limited(unpack(io.BytesIO(data)), name, packed=len(data)) if unpack else data
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{name}: the compressed data is damaged or cut short; get a new copy") from None


def _limited(file: io.BufferedIOBase, name: str, *, packed: int = MAX_BYTES) -> bytes:
    content = io.BytesIO()
    while block := file.read(_BLOCK):
        content.write(block)
        _check_length(name, content.tell())
        if content.tell() > max(_BOMB_BYTES, _BOMB_RATIO * packed):
            raise InputError(
                f"{name} unpacks to more than {content.tell() - 1:,} bytes, over {_BOMB_RATIO} times its"
                " size; if that is as it should be, unpack it first"
            )
    return content.getvalue()


def _check_length(name: str, length: int) -> None:
    if length > MAX_BYTES:
        raise InputError(f"{name} holds more than the limit of {MAX_BYTES:,} bytes; use a smaller file")


def decode(data: bytes, name: str, *, encoding: str | None = None) -> str:
    """As `read_text`, for the content of the file called `name`."""
    for kind, starts in _BINARY.items():
        if data.startswith(starts):
            raise InputError(f"{name} is {kind}, not text; unpack it or save it as CSV")
    known = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding or _unmarked(data))
    doubt = None
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(
            f"{name}: unknown encoding {encoding!r}; use a name such as utf-8 or cp1250"
        ) from None
    except UnicodeError:
        if known:
            raise InputError(
                f"{name} is not valid {known} text; set {setting('encoding')} to how it was saved"
            ) from None
        text, doubt = _from_windows(data)
    if any(control in text for control in _CONTROLS):
        raise InputError(f"{name} holds binary data, not text; check that it is the right file")
    # Old DOS programs end a file with Ctrl-Z, and a Windows text stream turns "\r\n" into "\r\r\n".
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if doubt:
        warnings.warn(
            f"{name} {doubt}; if that is wrong, set {setting('encoding')}", RRJaxWarning, stacklevel=3
        )
    return text


def _from_windows(data: bytes) -> tuple[str, str]:
    """The text of a file that is not valid UTF-8, and what was assumed to get it."""
    escaped = data.decode("utf-8", "surrogateescape")
    valid, plain = (len(part) for part in (data.decode("utf-8", "ignore"), data.decode("ascii", "ignore")))
    # Rows appended by another program mix the two. Read all as one, a label would become two nodes.
    mixed = 4 * (valid - plain) >= len(escaped) - valid
    escaped = escaped if mixed else data.decode("ascii", "surrogateescape")
    at = next(re.finditer("[\udc80-\udcff]", escaped)).start()
    text = escaped.translate(_WINDOWS)
    word = next(re.finditer(r".\w{0,20}", text[at : at + 21]))[0]
    line = max(text.count(end, 0, at) for end in "\n\r") + 1
    assumed = "is only partly UTF-8, so the rest" if mixed else "is not UTF-8, so it"
    return text, f"{assumed} was read as Windows-1252, giving {word!r} in line {line}"


def _unmarked(data: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows as zeros in every other byte."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if 8 * max(even, odd) > min(len(data), 4096) and 4 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
