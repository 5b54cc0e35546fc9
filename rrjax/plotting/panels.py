"""Each picture, drawn on axes that are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from rrjax.estimation import Estimate
from rrjax.plotting.canvas import Canvas
from rrjax.results import kinds

_INK = "#1f4e79"


def sample(model: Any, canvas: Canvas | None, row: int, values: np.ndarray, axes: Axes) -> None:
    if canvas is None:
        rank = np.argsort(_by_probability(model))
        axes.scatter(np.arange(len(values)), rank[values], s=min(600 / len(values) + 1, 30), c=_INK, lw=0)
        _counted(axes, "position", "item, by rank of probability")
    elif kinds.kind_of(model).site == "edge":
        by_cluster = np.random.default_rng(0).integers(10, size=canvas.graph.num_nodes)
        shades = by_cluster[np.asarray(model.components(values))[canvas.graph.edges[:, 0]]]
        canvas.edges(axes, shades, only=values == 1, cmap="tab10", norm=Normalize(-0.5, 9.5))
    else:
        canvas.nodes(axes, np.asarray(model.to_states(values.astype(np.int32))), **_palette(model.num_states))
    _title(axes, canvas, f"sample {row}")


def marginals(model: Any, canvas: Canvas | None, table: np.ndarray, axes: Axes) -> None:
    if canvas is None:
        ranked = table[:, _by_probability(model)]
        drawn = axes.imshow(ranked.T, origin="lower", interpolation="nearest", cmap="Blues", vmin=0)
        _counted(axes, "position", "item, by rank of probability")
        event = "each item at each position"
    else:
        kind = kinds.kind_of(model)
        shares, event = (table[:, 1], kind.event) if table.shape[1] == 2 else (table[:, 0], "state 0")
        # The scale starts at zero, so that sampling noise does not look like structure.
        scale = Normalize(0, min(1.5 * float(shares.max()), 1) or 1)
        draw, colors = (canvas.edges, "viridis") if kind.site == "edge" else (canvas.nodes, "Blues")
        drawn = draw(axes, shares, cmap=colors, norm=scale)
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    _title(axes, canvas, f"probability of {event}")


def steps(counts: np.ndarray, done: np.ndarray, axes: Axes) -> None:
    finished, lost = counts[done], int(np.sum(~done & (counts >= 0)))
    low, high = int(finished.min()), int(finished.max())
    width = max(-(-(high - low + 1) // 50), 1)  # whole steps, or the bars would alias
    edges = np.arange(low, high + width + 1, width) - 0.5
    axes.stairs(np.histogram(finished, edges)[0], edges, fill=True, color=_INK)
    axes.set_xlim(edges[0] - 2 * width, edges[-1] + 2 * width)
    _counted(axes, "steps", "samples")
    axes.set_title(f"run time: mean {finished.mean():,.1f} steps" + f", {lost:,} unfinished" * bool(lost))


def scan(record: Mapping[str, Any], name: str, estimate: Estimate, axes: Axes) -> None:
    values = np.array(record["scan"]["values"])
    methods = np.array([point["method"] or "exact" for point in record["points"]])
    names, order = list(dict.fromkeys(methods)), np.argsort(values)
    axes.plot(values[order], estimate.mean[order], color="#b8b8b8", linewidth=1)
    key = []
    for method in names:
        own = methods == method
        bars = axes.errorbar(values[own], estimate.mean[own], estimate.stderr[own], fmt="o", ms=3, capsize=3)
        key.append(Patch(color=bars.lines[0].get_color(), label=method))
    if len(names) > 1:  # swatches below the axis, which nobody takes for points
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.6}
        axes.legend(
            handles=key, ncols=min(len(key), 3), frameon=False, handlelength=1, columnspacing=1, **place
        )
    axes.set(xlabel=record["scan"]["parameter"], title=f"{name.replace('_', ' ')} ± standard error")


def _by_probability(model: Any) -> np.ndarray:
    """The items of a list, the most often asked for first."""
    return np.argsort(-np.asarray(model.log_probabilities), kind="stable")


def _title(axes: Axes, canvas: Canvas | None, words: str) -> None:
    axes.set_title(f"{words} ({canvas.caption})" if canvas and canvas.caption else words)


def _palette(num_states: int) -> dict[str, Any]:
    if num_states <= 2:
        return {"cmap": ListedColormap(["#f4f4f4", _INK]), "norm": Normalize(0, 1)}
    name, count = (
        ("tab10", 10) if num_states <= 10 else ("tab20", 20) if num_states <= 20 else ("turbo", num_states)
    )
    return {"cmap": name, "norm": Normalize(-0.5, count - 0.5)}


def _counted(axes: Axes, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
