"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any

from kbetui import __version__
from kbetui.common.text import parse_number, user_path
from kbetui.config.preset_files import PRESET_FILES

Parser = argparse.ArgumentParser


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _number(text: str) -> float:
    if (number := parse_number(text)) is None:
        raise argparse.ArgumentTypeError(f"must be a number with a decimal point, not {text!r}")
    return number


def _factor(text: str) -> complex:
    imaginary = {"i": 1j, "j": 1j, "1j": 1j, "-i": -1j, "1/i": -1j, "-j": -1j, "-1j": -1j}
    factor = imaginary.get(text.casefold()) or _number(text)
    if not 0 < abs(factor) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be finite and not 0, not {text!r}")
    return factor


def _look(parser: Parser) -> None:
    hidden = argparse.SUPPRESS  # so that a flag before the command survives
    parser.add_argument("--ascii", action="store_true", default=hidden, help="draw with ASCII only")
    parser.add_argument(
        "--light", action="store_true", default=hidden, help="use a light background"
    )


def _settings(parser: Parser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="set one config key; repeatable",
    )


def _config(parser: Parser) -> None:
    parser.add_argument("config", nargs="?", type=user_path, metavar="CONFIG", help="a TOML file")
    *others, last = PRESET_FILES
    parser.add_argument(
        "--preset",
        metavar="NAME",
        help=f"start from {', '.join(others)} or {last}",
    )
    _settings(parser)


def _output(parser: Parser, help: str, metavar: str = "FILE", **rules: Any) -> None:
    parser.add_argument("-o", "--output", type=user_path, metavar=metavar, help=help, **rules)
    parser.add_argument("--force", action="store_true", help="replace existing files")


def _launcher(parser: Parser) -> None:
    parser.add_argument(
        "--launcher", metavar="COMMAND", help="starts the ranks, e.g. 'srun {pmi} -n {ranks}'"
    )


def _launch(parser: Parser) -> None:
    ranks = "MPI ranks (default: up to 4 here, and 2 a node for Slurm)"
    parser.add_argument("--ranks", type=int, metavar="N", help=ranks)
    threads = "of each rank, for a cluster or an impurity (default: 1)"
    parser.add_argument("--threads", type=int, default=1, metavar="N", help=threads)
    _launcher(parser)
    parser.add_argument(
        "--checkpoint-every",
        type=_positive,
        metavar="SECONDS",
        help="default: as often as costs 3 %% of the time",
    )


def _charts(parser: Parser) -> None:
    parser.add_argument(
        "--charts",
        nargs="?",
        const="",
        metavar="NAMES",
        help="print charts as text: the main ones, 'all', or names with commas",
    )
    _look(parser)


def _display(parser: Parser) -> None:
    parser.add_argument(
        "--headless", action="store_true", help="print plain lines; the default without a terminal"
    )
    parser.add_argument("--json", action="store_true", help="headless, with one JSON object a line")
    _charts(parser)


def _job(parser: Parser) -> None:
    _launch(parser)
    _display(parser)
    parser.add_argument("--detach", action="store_true", help="start in the background and return")


def _slurm(parser: Parser) -> None:
    group = parser.add_argument_group("Slurm")
    group.add_argument("--partition", default="", help="default: the site's")
    group.add_argument("--account", default="", help="default: yours")
    group.add_argument("--time", default="01:00:00", help="wall-time limit (default: 01:00:00)")
    group.add_argument("--nodes", type=int, help="default: as many as the ranks need")
    group.add_argument("--memory", default="", help="per node, e.g. 16G (default: the site's)")
    group.add_argument(
        "--setup",
        action="append",
        default=[],
        metavar="LINE",
        help="a shell line to run first; repeatable",
    )
    group.add_argument(
        "--dry-run", action="store_true", help="print the job script and submit nothing"
    )


def _session(parser: Parser, **rules: Any) -> None:
    parser.add_argument("file", type=user_path, metavar="FILE", help="a session file", **rules)


def _checks(parser: Parser) -> None:
    parser.add_argument(
        "--only", metavar="NAMES", help="of the checks step, grid and approximation, with commas"
    )


def _fit(parser: Parser) -> None:
    parser.add_argument(
        "--fit", type=int, metavar="N", help="which fit, from 1 (default: the latest)"
    )


def _selection(parser: Parser) -> None:
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="X=VALUE",
        help="k=INDEX, l=INDEX, t=TIME, c=vc, w=WIDTH, h=ETA, v=VIEW, d=1 or p=G:X:M; repeatable",
    )


def _add_running(command: Any) -> None:
    run = command("run", "solve, extrapolate and save")
    _config(run)
    _output(run, "default: a new file in ./sessions")
    _job(run)

    resume = command("resume", "continue a stopped run, or extend a finished one")
    _session(resume)
    _settings(resume)
    _job(resume)

    refit = command("extrapolate", "fit a saved session again; earlier fits are kept")
    _session(refit)
    _settings(refit)
    _output(refit, "default: add the fit to FILE")
    _job(refit)

    check = command("check", "measure a session's missing errors: step, grid and approximation")
    _session(check)
    _checks(check)
    check.add_argument(
        "--dry-run", action="store_true", help="print the forecast, and solve nothing"
    )
    _job(check)

    attach = command("attach", "follow a live run, or stop it")
    _session(attach, nargs="?")
    attach.add_argument(
        "--stop", action="store_true", help="checkpoint and stop it, or take it off the queue"
    )
    attach.add_argument("--status", action="store_true", help="print its state and return")
    _display(attach)

    submit = command("submit", "run as a Slurm job")
    _config(submit)
    submit.add_argument("--resume", type=user_path, metavar="FILE", help="continue this session")
    submit.add_argument("--check", type=user_path, metavar="FILE", help="check this session")
    _checks(submit)
    submit.add_argument("--follow", action="store_true", help="attach once it is queued")
    _output(submit, "default: a new file in ./sessions")
    _launch(submit)
    _slurm(submit)
    _display(submit)

    execute = command("execute", "run the job on standard input, as a submitted script does")
    _display(execute)
    execute.set_defaults(detach=False)

    sweep = command("sweep", "run a grid over config keys")
    _config(sweep)
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="SECTION.KEY=VALUES",
        help="A,B,C or FIRST:LAST:COUNT; repeatable",
    )
    _output(sweep, "default: sessions/sweep", "FOLDER", default=Path("sessions/sweep"))
    sweep.add_argument("--slurm", action="store_true", help="submit the points as a job array")
    sweep.add_argument("--status", action="store_true", help="print the table and run nothing")
    sweep.add_argument("--headless", action="store_true", help="accepted; a sweep always is")
    _launch(sweep)
    _slurm(sweep)

    paper = command("paper", "rerun the paper's experiments and measure its claims")
    _output(paper, "default: sessions/paper", "FOLDER", default=Path("sessions/paper"))
    _launch(paper)


def _add_reading(command: Any) -> None:
    view = command("view", "open a session's charts")
    _session(view)
    _fit(view)
    _selection(view)
    _display(view)

    replay = command("replay", "play a saved run back, then show its results")
    _session(replay)
    replay.add_argument(
        "--speed", type=_positive, help="times real time (headless default: at once)"
    )
    _display(replay)

    info = command("info", "summarise a session")
    _session(info)
    _fit(info)
    info.add_argument("--json", action="store_true", help="as one JSON object")

    compare = command("compare", "overlay sessions, and list the parameters that differ")
    compare.add_argument(
        "files", nargs="+", type=user_path, metavar="FILE", help="two or more sessions"
    )
    compare.add_argument("--headless", action="store_true", help="print the table")
    _selection(compare)
    _charts(compare)

    export = command("export", "write a chart, the config, or G in NESSi's layout")
    export.add_argument(
        "files",
        nargs="+",
        type=user_path,
        metavar="FILE",
        help="several sessions overlay in one chart",
    )
    _output(
        export,
        "a chart as .csv, .npz, .png, .pdf or .svg; the config as .toml; G as .h5",
        required=True,
    )
    export.add_argument(
        "--chart",
        default="spectrum",
        metavar="NAME",
        help="default: spectrum; a wrong name lists them",
    )
    export.add_argument(
        "--extrapolated", action="store_true", help=".h5: include the extrapolated times"
    )
    export.add_argument(
        "--width", default="double", help="of a figure: single or double column, or millimetres"
    )
    export.add_argument("--no-title", action="store_true", help="leave a figure's title out")
    export.add_argument(
        "--unit", default="J", metavar="NAME", help="the unit of energy on a figure's axes, e.g. eV"
    )
    _selection(export)
    _fit(export)

    command("schema", "print a JSON Schema of config files, for editors")
    _launcher(command("doctor", "check MPI, limits and the terminal"))


def _add_importing(command: Any) -> None:
    importing = command("import", "make a session from another code's Green's function")
    importing.add_argument(
        "files",
        nargs="*",
        type=user_path,
        metavar="FILE",
        help="NESSi, HDF5, JLD2, .mat, .npy, .npz or text; several are joined along k",
    )
    _output(importing, "the session to write", required=True)
    importing.add_argument("--dt", type=_number, help="the time step (default: the file's)")
    importing.add_argument(
        "--t-start", type=_number, metavar="T", help="the first time (default: the file's, or 0)"
    )
    importing.add_argument("--axes", help="the arrays' axes, e.g. k,t,s,a,b; s is the second time")
    importing.add_argument(
        "--group", action="append", default=[], metavar="NAME", help="a NESSi group; repeatable"
    )
    for name in ("lesser", "greater", "retarded"):
        importing.add_argument(
            f"--{name}",
            nargs="+",
            action="extend",
            metavar="NAME",
            help="that array's name, or its own files",
        )
        importing.add_argument(
            f"--{name}-factor",
            type=_factor,
            default=1,
            metavar="X",
            help="multiply it by a number, i or 1/i",
        )
    for name, text in {
        "lower-triangle": "ignore what lies at t < t'",
        "column-major": "written by Julia, MATLAB or Fortran: the axes are reversed",
        "resample": "interpolate uneven times to the step --dt, or to their mean step",
        "unchecked": "skip the checks of occupations, signs and the sum rule",
    }.items():
        importing.add_argument(f"--{name}", action="store_true", help=text)


def build_parser() -> Parser:
    parser = Parser(
        prog="kbetui",
        description="Solve the Kadanoff-Baym equations, extrapolate them, "
        "and see how far to trust it.",
        epilog="Without a command, the TUI starts. Exit codes: 0 done, 1 failure, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"kbetui {__version__}")
    _look(parser)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, help: str) -> Parser:
        return commands.add_parser(name, help=help, description=help, allow_abbrev=False)

    _add_running(command)
    _add_reading(command)
    _add_importing(command)
    return parser
