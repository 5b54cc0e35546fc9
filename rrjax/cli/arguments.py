"""The commands and their flags."""

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from rrjax.errors import InputError
from rrjax.results import options
from rrjax.results.job import versions
from rrjax.results.kinds import KINDS
from rrjax.results.options import GROUPS, OPTIONS, Config, Option

PICTURES = ("samples", "marginals", "steps", "scan")

_EXAMPLES = """examples:
  rrjax run configs/hard_core.toml
  rrjax sample hard-core --graph roads.csv --fugacity 0.3 --num-samples 1000 --out roads.npz
  rrjax sample ising --graph grid --shape 32x32 --periodic --scan beta=0.1:0.4:7 --out scan.csv
  rrjax info roads.csv
  rrjax plot roads.npz"""
_PLACEHOLDERS: dict[object, str] = {options.path: "FILE", options.whole: "N", options.name: "NAME"}
_SCAN_PARTS = {"scan.num": "the number of points at the end"}
_PARAMETERS = "A parameter is a number, a list, a file, or graph.weights (or -graph.weights)."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The `command`, the `subject` that it works on, and its flags. The settings are in `config`."""
    parser = _Parser(
        prog="rrjax",
        description="Perfect sampling with the Randomness Recycler.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    version = "rrjax {rrjax} (JAX {jax})".format_map(versions())
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, subject: str, meaning: str, purpose: str) -> argparse.ArgumentParser:
        usage = f"%(prog)s {subject} [options]"
        one = commands.add_parser(name, help=purpose, description=purpose, usage=usage, allow_abbrev=False)
        one.add_argument("subject", metavar=subject, help=meaning)
        return one

    run = command(
        "run",
        "CONFIG",
        "a TOML file, a result to repeat, or a store to resume",
        "run a config; flags override it",
    )
    sample = command("sample", "MODEL", ", ".join(KINDS), "run from flags alone")
    for one in (run, sample):
        one.add_argument("--json", action="store_true", help="print the summary as JSON")
        one.add_argument("--overwrite", action="store_true", help="replace an existing result")
        one.add_argument(
            "--scan", action="append", metavar="NAME=VALUES", help="beta=0.1,0.2 or beta=START:STOP:NUM"
        )
        for title, group in GROUPS.items():
            _add(one.add_argument_group(title, _PARAMETERS if title == "model" else None), group)
    info = command("info", "FILE", "a graph, a family, a UAI model or a result", "show what a file holds")
    info.add_argument("--json", action="store_true", help="print it as JSON")
    _add(info, (*options.GRAPH_FILE[1:], *options.GRAPH_FAMILY[1:]))
    plot = command("plot", "RESULT", "a .npz, .csv or .zarr result", "draw a result")
    plot.add_argument(
        "--out", dest="picture", metavar="FILE", help=".png, .pdf or .svg (default: RESULT.png)"
    )
    plot.add_argument("--kind", choices=PICTURES, help="one picture (default: all that apply)")
    plot.add_argument(
        "--count", type=int, default=4, help="how many samples --kind samples draws (default 4)"
    )

    flags, unknown = parser.parse_known_args(_joined(argv))
    if unknown:
        raise InputError(_unknown(unknown[0], commands.choices.get(flags.command, parser)))
    if flags.command is None:
        parser.print_help()
        parser.exit(2)
    given = {key: value for key, value in vars(flags).items() if key in OPTIONS}
    config = {key: OPTIONS[key].checked(value, OPTIONS[key].flag) for key, value in given.items()}
    flags.config = config | _scan(getattr(flags, "scan", None))
    return flags


def _add(parser: argparse._ActionsContainer, group: Iterable[Option]) -> None:
    for option in group:
        form: dict[str, Any] = {"metavar": _PLACEHOLDERS.get(option.read, "X")}
        if option.is_switch:
            form = {"action": argparse.BooleanOptionalAction}
        parser.add_argument(option.flag, dest=option.key, default=argparse.SUPPRESS, help=option.help, **form)


def _joined(argv: Sequence[str]) -> list[str]:
    """Ties to its flag a value that argparse would misread: `--field -1e-3`, `--header false`."""
    switches = {option.flag: option.is_switch for option in OPTIONS.values()}
    words: list[str] = []
    for word in argv:
        is_switch = switches.get(words[-1]) if words else None
        if is_switch is False and re.match("-[^-]", word):
            words[-1] += f"={word}"
        elif is_switch and word.lower() in ("true", "yes", "false", "no"):
            words[-1] = words[-1] if options.switch(word) else f"--no-{words[-1][2:]}"
        else:
            words.append(word)
    return words


def _unknown(word: str, parser: argparse.ArgumentParser) -> str:
    if not word.startswith("-"):
        return f"unexpected argument {word!r}; see {parser.prog} --help"
    flag, known = word.partition("=")[0], re.findall(r"--[a-z][\w-]*", parser.format_help())
    if remedy := options.instead_of(flag.lstrip("-")):
        return f"unknown option {flag}; {remedy}"
    nearest = difflib.get_close_matches(flag, known, n=1)
    remedy = f"did you mean {nearest[0]}?" if nearest else f"see {parser.prog} --help"
    return f"unknown option {flag}; {remedy}"


def _scan(scans: list[str] | None) -> Config:
    if scans is None:
        return {}
    spelled = scans[-1]
    if len({options.key_of(scan.partition("=")[0]) for scan in scans}) > 1:
        raise InputError(
            "a run scans one parameter; give --scan once, and make a run for each value of the other"
        )
    parameter, _, values = spelled.partition("=")
    parts = values.split(":")
    if not (parameter and values and len(parts) in (1, 3)):
        raise InputError(f"--scan must be like beta=0.1,0.2,0.3 or beta=START:STOP:NUM, got {spelled!r}")
    keys = ["scan.values"] if len(parts) == 1 else ["scan.start", "scan.stop", "scan.num"]
    return {
        key: OPTIONS[key].checked(part, f"{_SCAN_PARTS.get(key, 'each part')} of --scan {spelled}")
        for key, part in zip(["scan.parameter", *keys], [parameter, *parts], strict=True)
    }
