"""The commands and their flags. It imports no large package, so that `--help` is quick."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from typing import Any, NoReturn

import jtod
from jtod.errors import InputError
from jtod.progress import ALWAYS

_METHODS = (
    "auto, alternating, alternating-joint, alternating-blocks, gradient-projection, paper-sdp,"
    " zf or svd"
)


class _Parser(ArgumentParser):
    """A parser that raises an `InputError` instead of exiting."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _ProgressFlag(BooleanOptionalAction):
    """An explicit `--progress` shows a bar even without a terminal."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, ALWAYS if option_string == "--progress" else False)


def parser() -> ArgumentParser:
    """The parser of every command."""
    top = _Parser(prog="jtod", description="Design visible light communication links.")
    top.add_argument("--version", action="version", version=f"jtod {jtod.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, problem_count: str | None = None) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        help_text = "a problem file, or the name of a bundled problem"
        sub.add_argument("problem", metavar="PROBLEM", nargs=problem_count, help=help_text)
        if problem_count != "?":
            change = "change a key of the problem, such as room.leds.semi_angle=30. Repeatable"
            sub.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=change)
        return sub

    solve = command("solve", "design a link")
    _add_design(solve)
    _add_certify(solve, "prove how near the optimum a downlink design is")
    solve.add_argument("--out", metavar="FILE", help="save the design as .json, .npz or .mat")
    solve.add_argument("--plot", metavar="FILE", help="draw the design to .png, .pdf or .svg")

    ser = command("ser", "design a link and simulate its error rates")
    _add_design(ser)
    ser.add_argument("--symbols", type=_count, default=10**6, metavar="N", help="vectors to send")
    ser.add_argument("--max-errors", type=_count, metavar="N", help="stop at this many errors")

    sweep = command("sweep", "design over a grid of values, channels or placements of the users")
    _add_sweep(sweep)
    _add_certify(sweep, "add the proved bound on each downlink, and the gap, as columns")
    _add_sweep_plot(sweep.add_argument_group("plot"))

    compare = command("compare", "compare methods and solvers", "+")
    compare.add_argument("--methods", type=_names, metavar="M,M", help="default: all that apply")
    compare.add_argument("--solvers", type=_names, metavar="S,S", help="default: all installed")
    _add_search(compare)
    compare.add_argument("--out", metavar="CSV", help="write the table here")
    plot = (
        "to .png, .pdf or .svg: objective against time, or for several problems time against size"
    )
    compare.add_argument("--plot", metavar="FILE", help=plot)

    samples = command("samples", "compare the nominal, robust and sampled design on fresh samples")
    radius = "the robust design's relative radius (default: each user's median over the samples)"
    samples.add_argument("--uncertainty", type=float, metavar="FRACTION", help=radius)
    _add_solver(samples)
    _add_search(samples)
    plot = "draw the distribution of each user's rate to .png, .pdf or .svg"
    samples.add_argument("--plot", metavar="FILE", help=plot)

    command("channel", "print a problem's gains as CSV, and say how its files were read")
    command("problems", "list the bundled problems, or print one as a template", "?")
    return top


def _add_design(sub: ArgumentParser) -> None:
    sub.add_argument("--method", default="auto", help=f"{_METHODS} (default: auto)")
    _add_solver(sub)
    _add_search(sub)
    sub.add_argument("--json", action="store_true", help="print one JSON object")


def _add_solver(sub: ArgumentParser) -> None:
    solver = "a CVXPY solver for the convex steps, which auto often avoids (default: CLARABEL)"
    sub.add_argument("--solver", default="CLARABEL", help=solver)


def _add_certify(sub: ArgumentParser, help_text: str) -> None:
    limit = "each proof stops at --time-limit, or after 60 s"
    sub.add_argument("--certify", action="store_true", help=f"{help_text}; {limit}")
    sub.add_argument("--gap", type=float, metavar="FRACTION", help="to prove (default: 0.001)")


def _add_sweep(sub: ArgumentParser) -> None:
    repeatable: dict[str, Any] = {"action": "append", "default": []}
    grid = "a,b,c or lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT; for gains, files. Repeatable"
    sub.add_argument("--vary", **repeatable, metavar="KEY=VALUES", help=grid)
    sub.add_argument("--placements", type=_count, metavar="N", help="place the users N times")
    sub.add_argument("--users", type=_count, metavar="N", help="default: as many as the room has")
    turns = "turn the placed users at random: tilt, tilt_spread, tilt_distribution, azimuth_spread"
    sub.add_argument("--orientations", nargs="+", metavar="KEY=VALUE", help=turns)
    sub.add_argument("--methods", type=_names, metavar="M,M", help=f"{_METHODS} (default: auto)")
    scheme = (
        "a name, then its own method or design=FILE.py:FUNCTION, keys of the problem and options."
        " Repeatable"
    )
    sub.add_argument(
        "--scheme", **repeatable, nargs="+", metavar=("NAME", "KEY=VALUE"), help=scheme
    )
    metric = "add a column, from a function of the design. Repeatable"
    sub.add_argument("--metric", **repeatable, metavar="FILE.py:FUNCTION", help=metric)
    outage = "add the column outage: the share of user-sample pairs below this rate, in bit/symbol"
    sub.add_argument("--outage-rate", type=float, metavar="RATE", help=outage)
    _add_search(sub)
    _add_solver(sub)
    sub.add_argument("--no-ser", dest="ser", action="store_false", help="omit the column ser")
    sub.add_argument("--symbols", type=_count, metavar="N", help="also simulate N vectors")
    sub.add_argument("--workers", type=_count, metavar="N", help="default: one per core")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    sub.add_argument("--out", metavar="CSV", help="write the table here; run again to resume")


def _add_sweep_plot(group: Any) -> None:
    group.add_argument("--plot", metavar="FILE", help="plot to .png, .pdf or .svg")
    column = (
        "default: ser, or a rate if one is maximized; a fresh column if samples are drawn;"
        " with --certify, objective; with --outage-rate, outage"
    )
    group.add_argument("--y", metavar="COLUMN", help=column)
    group.add_argument("--average", metavar="KEY", help="plot the mean over this varied key")
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--cdf", action="store_true", help="plot the distribution, not the mean")
    for side in ("below", "above"):
        outage = f"plot the outage: how often the column is {side} this"
        kind.add_argument(f"--{side}", type=float, metavar="VALUE", help=outage)
    end = "for a metric's distribution, in which failed points are the worst"
    group.add_argument("--higher-is-better", dest="higher", action=BooleanOptionalAction, help=end)
    group.add_argument("--width", type=float, default=3.5, metavar="INCHES", help="default: 3.5")


def _add_search(sub: ArgumentParser) -> None:
    sub.add_argument("--starts", type=_count, metavar="N", help="how many starting points")
    sub.add_argument("--seed", type=_count, default=0, metavar="N", help="default: 0")
    sub.add_argument("--max-iterations", type=_count, metavar="N", help="for each start")
    sub.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each design")
    bar = "show a bar on long runs (default: on a terminal)"
    sub.add_argument("--progress", action=_ProgressFlag, default=True, help=bar)


def _count(text: str) -> int:
    """A whole number, which may be written 1e6."""
    try:
        if text.isdecimal():
            return int(text)
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
