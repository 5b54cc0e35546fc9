"""The four commands."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import jax

from rrjax.cli import arguments, info, summary, terminal
from rrjax.engine.devices import configure_cpu
from rrjax.errors import InputError
from rrjax.results import inputs, load
from rrjax.results.files import plain
from rrjax.results.launch import Order
from rrjax.results.running import Watcher


def execute(argv: Sequence[str]) -> None:
    flags = arguments.parse(argv)
    {"run": _run, "sample": _run, "info": _info, "plot": _plot}[flags.command](flags)


def _claim_devices(platform: str | None, *, all_cores: bool = True) -> None:
    """What a command may do to its process, and a library may not."""
    if all_cores and "JAX_NUM_CPU_DEVICES" not in os.environ:
        with contextlib.suppress(InputError):  # a program that calls `main` may have started JAX
            configure_cpu()
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")  # or JAX would reserve the memory of every GPU


def _run(flags: Namespace) -> None:
    if flags.command == "sample":
        order = Order(flags.config | {"model": flags.subject})
    else:
        order = Order.of_file(flags.subject, flags.config)
    _claim_devices(order.config.get("platform"), all_cores="num_devices" not in order.config)
    watcher = Watcher(terminal.say, shows_bars=sys.stderr.isatty())
    work, result = order.carry_out(watcher, overwrite=flags.overwrite, holds_samples=False)
    if result is not None:
        places = {key: order.config.get(key) for key in ("out", "shard")}
        found = summary.of_result(result) | places | summary.of_work(work)
        _show(flags, found, lambda: summary.in_words(found, result))


def _info(flags: Namespace) -> None:
    if info.is_result(flags.subject):
        result = load(flags.subject)
        found = summary.of_result(result) | {"out": flags.subject, "description": result.description}
        _show(flags, found, lambda: summary.in_words(found, result))
        return
    if flags.subject.lower().endswith(".toml"):
        raise InputError(f"{flags.subject} is a config; give info its graph file, or run it with rrjax run")
    _claim_devices("cpu")
    found = info.of_input(inputs.settled(flags.config | {"graph.file": flags.subject}))
    _show(flags, found, lambda: info.in_words(found))


def _plot(flags: Namespace) -> None:
    from rrjax.plotting.figures import write

    picture = flags.picture or os.path.splitext(flags.subject.rstrip("/" + os.sep))[0] + ".png"
    write(load(flags.subject), picture, kind=flags.kind, count=flags.count)
    print(picture)


def _show(flags: Namespace, found: dict[str, Any], words: Callable[[], str]) -> None:
    print(json.dumps(plain(found), allow_nan=False) if flags.json else words())
