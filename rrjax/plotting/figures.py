"""From what a user has, be it samples or a result, to a figure with a panel for each picture."""

import functools
import io
import os
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rrjax._util.checks import suggestion, whole_number
from rrjax.engine.protocol import fill_value
from rrjax.errors import InputError
from rrjax.estimation import Estimate
from rrjax.plotting import panels
from rrjax.plotting.canvas import Canvas
from rrjax.results import atomic, kinds
from rrjax.results.stored import Result, model_in_words

_MOST_ITEMS = 2000  # of a list whose marginals are worked out for the picture of a whole result
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # a label may hold a $
}

Panel = Callable[[Axes], None]


def samples(model: Any, values: Any = None, *, count: int = 4, ax: Axes | None = None) -> Figure:
    """Draws the first finished samples on the model's lattice or graph.

    Args:
        model: The model, or a `Result`, which needs no `values`.
        values: What `sample` returned, its `values`, or one row of them.
        count: The most samples to draw, each in its own panel.
        ax: Axes to draw on, which get one sample.

    Returns:
        The matplotlib `Figure`.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> draws = rrjax.sample(jax.random.key(0), gas, 10_000)
        >>> figure = rrjax.plotting.samples(gas, draws, count=2)
        >>> figure.savefig(Path(tempfile.mkdtemp()) / "samples.png")
    """
    count = whole_number("count", count, low=1, high=64) if ax is None else 1
    return _page(_Subject(model, values).samples(count), ax)


def marginals(model: Any, values: Any = None, *, ax: Axes | None = None) -> Figure:
    """Draws the probability of state 1 of two, or of state 0 of more; for a list, of each item in each place.

    Args:
        model: The model, or a `Result`, which needs no `values`.
        values: Samples, as for `samples`; or the probabilities, from `exact_marginals` or as an `Estimate`.
        ax: Axes to draw on.

    Returns:
        The matplotlib `Figure`.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> figure = rrjax.plotting.marginals(gas, rrjax.exact_marginals(gas))
    """
    return _page(_Subject(model, values).marginals(), ax)


def steps(draws: Any, *, ax: Axes | None = None) -> Figure:
    """Draws the histogram of the steps that the finished samples took.

    Args:
        draws: What `sample` returned, its `steps`, or a `Result`.
        ax: Axes to draw on.

    Returns:
        The matplotlib `Figure`.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> figure = rrjax.plotting.steps(rrjax.sample(jax.random.key(0), gas, 10_000))
    """
    return _page(_steps(draws), ax)


def scan(result: Result, statistics: str | Sequence[str] | None = None, *, ax: Axes | None = None) -> Figure:
    """Draws statistics against the scanned parameter, with bars of one standard error, coloured by method.

    Args:
        result: That of a scan.
        statistics: One name or several, each for a panel. By default, all that are single numbers.
        ax: Axes to draw on, which get the first statistic.

    Returns:
        The matplotlib `Figure`.

    Example:
        >>> config = {"model": "hard-core", "graph": rrjax.graphs.path(3), "method": "basic"}
        >>> points = {"parameter": "fugacity", "values": [0.5, 1.0, 2.0]}
        >>> result = rrjax.run(config | {"scan": points, "num_samples": 10_000, "seed": 1})
        >>> figure = rrjax.plotting.scan(result, "density")
    """
    if not isinstance(result, Result) or not result.description["scan"]:
        raise InputError("scan draws the Result of a run with a scan; get one from rrjax.run or rrjax.load")
    found = _scans(result)
    names = [statistics] if isinstance(statistics, str) else list(statistics or found)
    if not found:
        raise InputError("this scan has only arrays; add a statistic that is one number, such as energy")
    for name in names:
        if name not in found:
            raise InputError(f"this scan has no single number {name!r}; {suggestion(name, found)}")
    return _page([found[name] for name in names], ax)


def overview(result: Result, kind: str | None, count: int) -> Figure:
    """One kind of picture, or else every kind that `result` allows, under a title."""
    record, options = result.description, dict[str, Callable[[], list[Panel]]]()
    subject = functools.cache(lambda: _Subject(result, None))
    sampled = record["keep_samples"] and result.done.any()
    if record["scan"] and _scans(result):
        options["scan"] = lambda: list(_scans(result).values())
    if sampled:
        options["samples"] = lambda: subject().samples(count if kind else 1)
    if _stored_marginals(result) is not None or (
        sampled and (record["graph"] or record["size"] <= _MOST_ITEMS)
    ):
        options["marginals"] = lambda: subject().marginals()
    if sampled:
        options["steps"] = lambda: _steps(result)
    if not (options and record["size"]):
        raise InputError("this result has no finished sample, marginals or scan, so there is nothing to draw")
    if kind is not None and kind not in options:
        raise InputError(f"this result has no {kind} to draw; choose --kind from {', '.join(options)}")
    method = f", by {record['method']}" if record["method"] else ""
    title = model_in_words(result) + method + ("" if result.complete else " (not complete)")
    return _page([panel for name in ([kind] if kind else options) for panel in options[name]()], None, title)


def write(result: Result, path: str, *, kind: str | None, count: int) -> None:
    """Writes the `overview` of a result."""
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in ("png", "pdf", "svg"):
        raise InputError(f"a picture's name must end in .png, .pdf or .svg, got {path!r}")
    path = os.path.expanduser(path)
    atomic.check_writable(path)
    with warnings.catch_warnings(), atomic.draft_of(path) as draft:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        overview(result, kind, whole_number("count", count, low=1, high=64)).savefig(draft, format=suffix)
        atomic.publish(draft, path)


class _Page(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure, though pyplot has never heard of it."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _page(pictures: list[Panel], ax: Axes | None, title: str | None = None) -> Figure:
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
        with matplotlib.rc_context({"text.parse_math": False}):
            pictures[0](ax)
        return ax.figure.figure  # the whole of it, also from within a subfigure
    columns = len(pictures) if len(pictures) <= 4 else min(int(np.ceil(np.sqrt(len(pictures)))), 8)
    rows, side = -(-len(pictures) // columns), 5 if len(pictures) == 1 else 3.3
    with matplotlib.rc_context(_STYLE):
        page = _Page((side * columns + 0.4, side * rows + 0.2), dpi=120, layout="constrained")
        for i, picture in enumerate(pictures):
            axes = page.add_subplot(rows, columns, i + 1)
            axes.tick_params(labelsize=_STYLE["font.size"])  # ticks are made later, outside this style
            picture(axes)
        if title:
            page.suptitle(textwrap.fill(title, int(11 * side * columns)))
    return page


class _Subject:
    """A model, where its sites go, and its samples or marginals."""

    def __init__(self, model: Any, values: Any) -> None:
        source = {}
        if isinstance(model, Result):
            source, values = model.description["config"].get("graph", {}), model if values is None else values
            model = model.model
        has_graph = kinds.kind_of(model).has_graph
        if values is None:
            raise InputError("give the samples after the model, or a Result in place of both")
        if not model.size:
            raise InputError("this model has no sites, so there is nothing to draw")
        self.model, self.values, self.possible = model, values, model.site_values()
        self.canvas = Canvas.of(model.graph, source) if has_graph else None

    def _finished(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The numbers and the values of the finished rows, in pieces."""
        given, size = self.values, self.model.size
        if isinstance(given, Result):
            total, step = given.description["num_samples"], given.description["rows_per_chunk"] or 1
            pieces: Any = ((start, given.rows(start, start + step).values) for start in range(0, total, step))
        else:
            pieces = [(0, given.values if hasattr(given, "done") else given)]
        seen = 0
        for start, piece in pieces:
            rows = np.atleast_2d(np.asarray(piece))
            if rows.ndim != 2 or rows.shape[1] != size or rows.dtype.kind not in "biuf":
                raise InputError(
                    f"the samples must be numbers of shape [rows, {size}], got {list(rows.shape)}"
                )
            done = np.flatnonzero(rows[:, 0] != np.int64(fill_value(self.possible.dtype)))
            if not np.isin(rows[done], self.possible).all():
                raise InputError(
                    f"the samples hold values that {self.model!r:.80} never gives; pass their own model"
                )
            seen += len(done)
            yield start + done, rows[done].astype(self.possible.dtype)
        if not seen:
            raise InputError("no sample is finished, so there is nothing to draw; raise max_steps")

    def samples(self, count: int) -> list[Panel]:
        rows = (row for numbers, values in self._finished() for row in zip(numbers, values, strict=True))
        return [
            functools.partial(panels.sample, self.model, self.canvas, *row) for row in islice(rows, count)
        ]

    def marginals(self) -> list[Panel]:
        given, size, states = self.values, self.model.size, len(self.possible)
        table = _stored_marginals(given) if isinstance(given, Result) else None
        if isinstance(given, Estimate) or _are_probabilities(given, (size, states)):
            table = np.asarray(given.mean if isinstance(given, Estimate) else given)
            if not _are_probabilities(table, (size, states)):
                raise InputError(f"the marginals must be probabilities of shape [{size}, {states}]")
        if table is None:
            table, order = np.zeros((size, states)), np.argsort(self.possible)
            for _, rows in self._finished():
                for block in np.array_split(rows, rows.size // 2**22 + 1):
                    cells = (
                        np.arange(size) * states + order[np.searchsorted(self.possible, block, sorter=order)]
                    )
                    table += np.bincount(cells.ravel(), minlength=table.size).reshape(table.shape)
            table /= table[0].sum()
        return [functools.partial(panels.marginals, self.model, self.canvas, table)]


def _are_probabilities(given: Any, shape: tuple[int, int]) -> bool:
    if getattr(given, "shape", None) != shape or np.asarray(given).dtype.kind != "f":
        return False
    return np.allclose(np.asarray(given).sum(axis=1), 1, atol=1e-3)


def _stored_marginals(result: Result) -> np.ndarray | None:
    tables = (one.mean for name, one in result.statistics.items() if name.endswith("marginals"))
    return next((table for table in tables if table.ndim == 2 and not np.isnan(table).any()), None)


def _steps(draws: Any) -> list[Panel]:
    counts = np.asarray(getattr(draws, "steps", draws))
    if counts.dtype.kind not in "iu" or counts.ndim != 1:
        raise InputError("steps draws what sample returned, its steps, or a Result; it needs no model")
    done = np.asarray(draws.done) if hasattr(draws, "done") else counts >= 0
    if not done.any():
        raise InputError("no sample is finished, so there is nothing to draw; raise max_steps")
    return [functools.partial(panels.steps, counts, done)]


def _scans(result: Result) -> dict[str, Panel]:
    found = {name: estimate for name, estimate in result.statistics.items() if estimate.mean.ndim == 1}
    return {name: functools.partial(panels.scan, result.description, name, found[name]) for name in found}
