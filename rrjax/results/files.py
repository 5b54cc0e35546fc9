"""Results in one piece: an `.npz`, or a plain `.csv` with its description in a JSON file beside it."""

import contextlib
import csv
import io
import itertools
import json
import os
import pathlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from rrjax._util.text import read_text
from rrjax.engine.protocol import fill_value
from rrjax.errors import InputError
from rrjax.results import atomic
from rrjax.results.job import SAMPLES
from rrjax.results.stored import Result, checked_description

SIDECAR = ".json"


def write_npz(path: str, result: Result) -> None:
    arrays: dict[str, Any] = {name: variable.data for name, variable in result._variables().items()}
    with atomic.draft_of(path) as draft:
        with open(draft, "wb") as file:
            np.savez(file, description=np.array(json.dumps(result.description)), **arrays)
        atomic.publish(draft, path)


def read_npz(path: str) -> Result:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
        record = json.loads(str(stored["description"])) if "description" in stored else None
        return Result(path, checked_description(record, path), dict(stored))


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has null where a number is not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if not isinstance(value, float | np.ndarray | np.generic):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "f":
        finite, array = np.isfinite(array), array.astype(object)
        array[~finite] = None
    return array.tolist()


def _spelled(data: np.ndarray) -> Any:
    """`plain`, but with infinities as text, since the log of a zero weight must come back."""
    if data.dtype.kind != "f" or not np.isinf(data).any():
        return data
    return np.where(np.isinf(data), data.astype(str).astype(object), np.array(plain(data), object))


def write_csv(path: str, result: Result) -> None:
    arrays = {
        name: {
            "dtype": data.dtype.str,
            "shape": data.shape,
            "data": None if name in SAMPLES else _spelled(data),
        }
        for name, (_, data) in result._variables().items()
    }
    record = json.dumps(plain({"description": result.description, "arrays": arrays}), allow_nan=False)
    rows = _sample_rows(result) if result.description["keep_samples"] else _table_rows(result)
    # Excel takes a file for UTF-8 only if it is marked so.
    encoding = "utf-8" if "".join(map(str, result.problem.labels)).isascii() else "utf-8-sig"
    with atomic.draft_of(path) as draft, atomic.draft_of(path) as sidecar:
        with open(draft, "w", encoding=encoding, newline="") as file:
            csv.writer(file).writerows(rows)
        pathlib.Path(sidecar).write_text(record, encoding="utf-8")
        atomic.flush(draft)  # a full disk may show only now
        atomic.flush(sidecar)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(os.path.realpath(path))  # old rows must never stand beside the new description
        atomic.publish(sidecar, path + SIDECAR)
        atomic.publish(draft, path)


def as_text(label: object) -> str:
    """A label that a spreadsheet will not take for a formula."""
    cell = str(label)
    risky = re.match(r"\s*[-+=@＝＋－＠]|[\t\r\n]", cell) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if risky else cell


def _sample_rows(result: Result) -> Iterator[list[Any]]:
    values, steps, done, problem = result.values, result.steps, result.done, result.problem
    size = values.shape[1]
    yield ["sample", "steps", "done", *map(as_text, problem.labels_along(problem.site, size))]
    for row in range(len(values)):
        yield [row, steps[row], int(done[row]), *(values[row].tolist() if done[row] else [""] * size)]


def _table_rows(result: Result) -> Iterator[list[Any]]:
    lead = bool(result.description["scan"])  # the scanned values keep all their digits
    return ([*row[:lead], *_cells(row[lead:])] for row in result._table())


def _cells(row: Iterable[Any]) -> list[str]:
    def cell(entry: Any) -> str:
        if not isinstance(entry, float | np.floating):
            return "" if entry is None else as_text(entry)
        with np.errstate(over="ignore"):
            single = np.float32(entry)  # if it was computed so, it is 0.444 and not 0.444000006
        return "" if np.isnan(entry) else f"{float(str(single) if float(single) == entry else entry):.9g}"

    return list(map(cell, row))


def is_sidecar(path: str) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(64).startswith(b'{"description": {"format": "rrjax"')
    return False


def read_csv(path: str) -> Result:
    if not os.path.exists(path + SIDECAR):
        raise InputError(f"{path} has no description beside it; a result needs its file {path}{SIDECAR}")
    stored = json.loads(read_text(path + SIDECAR))
    description = checked_description(stored["description"], path)
    arrays = {
        name: np.array(array["data"], array["dtype"]).reshape(array["shape"])
        for name, array in stored["arrays"].items()
        if name not in SAMPLES
    }
    if description["keep_samples"]:
        arrays |= _read_samples(path, description, np.dtype(stored["arrays"]["values"]["dtype"]))
    return Result(path, description, arrays)


def _read_samples(path: str, description: Mapping[str, Any], dtype: np.dtype) -> dict[str, np.ndarray]:
    content = read_text(path)
    delimiter = content[6] if content.startswith("sample") else ","  # a spreadsheet may have saved it again
    reader = csv.reader(io.StringIO(content), delimiter=delimiter)
    count, size = description["num_samples"], description["size"]
    damage = (
        f"{path} no longer holds its {count:,} samples of size {size:,} in order; restore it, or run again"
    )
    if count * size > len(content):
        raise InputError(damage)
    values = np.full((count, size), fill_value(dtype), dtype)
    steps, done, row = np.zeros(count, np.int32), np.zeros(count, bool), -1
    try:
        for row, cells in enumerate(itertools.islice(filter(any, reader), 1, None)):
            if len(cells) != size + 3 or int(cells[0]) != row:
                raise ValueError
            steps[row], done[row] = int(cells[1]), int(cells[2])
            if done[row]:
                values[row] = list(map(int, cells[3:]))
    except (ValueError, IndexError, OverflowError, csv.Error):
        raise InputError(f"line {reader.line_num} of {damage}") from None
    if row != count - 1:
        raise InputError(damage)
    return {"values": values, "steps": steps, "done": done}
