"""`rrjax info`: what a file was read as, and where each model is proven fast on it."""

import math
import os
import zipfile
from typing import Any

import numpy as np

from rrjax.cli.summary import JSON_VERSION, graph_in_words
from rrjax.cli.terminal import aligned
from rrjax.errors import InputError
from rrjax.graphs.edge_lists import num_components
from rrjax.graphs.reading import Report
from rrjax.models import Model
from rrjax.models.uai import read_uai
from rrjax.results import inputs, kinds
from rrjax.results.files import SIDECAR, is_sidecar
from rrjax.results.loading import suffix_of
from rrjax.results.options import Config
from rrjax.results.running import is_about_tables
from rrjax.samplers.elimination import table_entries
from rrjax.sampling.calls import guarantee
from rrjax.sampling.plan import samplers_for


def is_result(path: str) -> bool:
    """A graph can be an `.npz` or a `.csv` too, so the content decides."""
    path, suffix = os.path.expanduser(path), suffix_of(path)
    if suffix == ".npz" and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                return "description.npy" in archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return False
    return suffix == ".zarr" or (suffix == ".csv" and is_sidecar(path + SIDECAR))


def of_input(config: Config) -> dict[str, Any]:
    models: dict[str, Model]
    if "uai" in config:
        system = read_uai(config["uai"])
        kind = kinds.taken_apart(system)[0]
        note = f"a {kind.replace('-', ' ')} with up to {system.num_states} states"
        graph, report, models = system.graph, Report("uai", (note,)), {kind: system}
    else:
        graph, report = inputs.read_graph(config)
        models = kinds.examples(graph)
    weights = graph.weights if graph.num_edges else None
    return {
        "json_version": JSON_VERSION,
        "source": next(config[key] for key in ("uai", "graph.file", "graph.family") if key in config),
        "format": report.format,
        "notes": list(report.notes),
        "num_nodes": graph.num_nodes,
        "num_edges": graph.num_edges,
        "max_degree": graph.max_degree,
        "num_components": num_components(graph.offsets, graph.neighbors),
        "num_isolated": int(np.sum(graph.degrees == 0)),
        "first_labels": [str(label) for label in graph.labels[:5]],
        "weights": None if weights is None else {"min": weights.min(), "max": weights.max()},
        "guarantees": [row for name, model in models.items() for row in _guarantees(name, model)],
        "elimination_entries": table_entries(next(iter(models.values()))),
    }


def _guarantees(name: str, model: Model) -> list[dict[str, Any]]:
    """The threshold of each recycler."""
    rows = []
    for sampler in samplers_for(model):
        if not sampler.interruptible:
            continue
        try:
            proven = guarantee(model, sampler)
        except InputError:
            continue
        if proven.threshold is None or is_about_tables(proven):
            continue
        relation = "≥" if proven.parameter == "num_colors" else "<"
        words = f"{proven.parameter} {relation} {proven.threshold:.4g}"
        if name in kinds.OF_UAI:
            words += f" (here it is {proven.value:.4g})"
        rows.append(
            {
                "model": name,
                "method": sampler.name,
                "parameter": proven.parameter,
                "threshold": proven.threshold,
                "condition": f"any {proven.parameter}" if proven.threshold == math.inf else words,
            }
        )
    return rows


def in_words(found: dict[str, Any]) -> str:
    labels, weights, entries = found["first_labels"], found["weights"], found["elimination_entries"]
    isolated = f", of which {found['num_isolated']:,} isolated node(s)" * bool(found["num_isolated"])
    span = "{min:g} to {max:g}".format_map(weights) if weights else ""
    facts = [
        ("source", found["source"]),
        ("read as", found["format"]),
        *(("", note) for note in found["notes"]),
        ("size", graph_in_words(found)),
        ("components", f"{found['num_components']:,}{isolated}"),
        ("labels", ", ".join(labels) + ", ..." * (found["num_nodes"] > len(labels))),
        ("weights", span + ", used only as graph.weights" if weights else "none"),
    ]
    methods: dict[tuple[str, str], list[str]] = {}
    for row in found["guarantees"]:
        methods.setdefault((row["model"], row["condition"]), []).append(row["method"])
    rows = [(*key, ", ".join(names)) for key, names in methods.items()]
    table = aligned([("model", "is proven fast for", "with"), *rows])
    states = "this model" if found["format"] == "uai" else "two states a node"
    elimination = (
        f"The graph is too wide for elimination with {states}."
        if entries is None
        else f"With {states}, elimination works at any parameters ({entries:,} table entries)."
    )
    return f"{aligned(facts)}\n\n{table}\n\nMethods usually work well past these limits. {elimination}"
