"""The commands `export` and `import`."""

import shlex
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from kbetui.charts.catalogue import find_chart
from kbetui.charts.selection import Selection
from kbetui.cli.output import say
from kbetui.common.text import user_path
from kbetui.common.wording import describe, printable
from kbetui.errors import InputError
from kbetui.exchange.drawing import FigureStyle
from kbetui.exchange.figures import CHART_SUFFIXES, export_chart
from kbetui.exchange.importing import import_files
from kbetui.exchange.nessi import export_nessi
from kbetui.exchange.sources import KIND_SYMBOLS, ReadOptions
from kbetui.session import open_session
from kbetui.storage.atomic import same_file, written_atomically
from kbetui.studies.compare import build_chart


def export_command(arguments: Namespace) -> int:
    path: Path = arguments.output
    suffix = path.suffix.casefold()
    with ExitStack() as stack:
        sessions = [
            stack.enter_context(open_session(file, arguments.fit)) for file in arguments.files
        ]
        first = sessions[0]
        if any(same_file(path, file) for file in arguments.files):
            raise InputError(f"{path} is the session itself; choose another name")
        if suffix in CHART_SUFFIXES:
            selection = Selection.first(first).with_values(first, arguments.at)
            chart = build_chart(find_chart(arguments.chart, sessions), sessions, selection)
            style = FigureStyle(arguments.width, not arguments.no_title, arguments.unit)
            export_chart(chart, path, arguments.force, style=style)
            if chart.warning:
                say(printable(f"warning: {chart.warning}"))
        elif suffix not in (".toml", ".h5", ".hdf5"):
            raise InputError(
                f"{path}: the name must end in {', '.join(CHART_SUFFIXES)}, .toml or .h5"
            )
        elif len(sessions) > 1:
            raise InputError(f"{suffix} takes one session at a time")
        elif suffix == ".toml":
            with written_atomically(path, arguments.force) as temporary:
                temporary.write_text((first.fit_config if first.source else first.config).to_toml())
        else:
            export_nessi(first, path, arguments.extrapolated, arguments.force)
    say(printable(f"wrote {path}"))
    return 0


def import_command(arguments: Namespace) -> int:
    names = {kind: given for kind in KIND_SYMBOLS if (given := getattr(arguments, kind))}
    files = arguments.files
    if not files and names:  # as in --greater g.npy l.npy
        kind = max(names, key=lambda kind: len(names[kind]))
        names[kind], files = names[kind][:1], list(map(user_path, names[kind][1:]))
    if not files:
        raise InputError("name the files to import")
    options = ReadOptions(
        names,
        tuple(arguments.group),
        arguments.axes,
        arguments.lower_triangle,
        arguments.column_major,
        {kind: getattr(arguments, f"{kind}_factor") for kind in KIND_SYMBOLS},
        arguments.unchecked,
        arguments.dt,
        arguments.t_start,
        arguments.resample,
    )
    notices = import_files(files, arguments.output, options, arguments.force)
    say("\n".join([printable(f"wrote {arguments.output}"), *map(describe, notices)]))
    say(
        printable(
            f"next: kbetui extrapolate {shlex.quote(str(arguments.output))} "
            "--set extrapolation.t_max=T"
        )
    )
    return 0
