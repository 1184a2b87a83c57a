"""The command `doctor`."""

import os
import sys
from argparse import Namespace
from itertools import chain

from rich.console import Console

from kbetui.charts.look import Look
from kbetui.common.wording import printable
from kbetui.jobs.doctor import FAULT, OK, WARNING, Finding, examine


def _terminal() -> Finding:
    if not sys.stdout.isatty():
        return Finding("terminal", "none; runs are headless")
    console = Console()
    look, (columns, rows) = Look.detect(console.color_system), console.size
    detail = (
        f"{os.environ.get('TERM')}, {columns}x{rows}, {look.colours} colours, "
        f"{'ASCII' if look.ascii else 'Unicode'}"
    )
    fixes = {
        "enlarge the window to 80x24": columns < 80 or rows < 24,
        "set TERM=xterm-256color for colour heatmaps": look.colours == 16,
        "use a UTF-8 locale for finer curves": look.ascii,
    }
    fix = "; ".join(text for text, applies in fixes.items() if applies)
    return Finding("terminal", detail, WARNING if fix else OK, fix)


def doctor_command(arguments: Namespace) -> int:
    faults = 0
    for finding in chain(examine(arguments.launcher), [_terminal()]):
        faults += finding.level == FAULT
        print(printable(f"{finding.level:<8}{finding.topic:<16}{finding.detail}"), flush=True)
        if finding.fix:
            print(f"{'':<24}fix: {finding.fix}")
    return 1 if faults else 0
