"""doctor."""

from __future__ import annotations

from argparse import Namespace

from kbetui.doctor import FAULT, examine
from kbetui.wording import printable


def doctor_command(arguments: Namespace) -> int:
    faults = 0
    for finding in examine(arguments.launcher):
        faults += finding.level == FAULT
        print(printable(f"{finding.level:<8}{finding.topic:<16}{finding.detail}"), flush=True)
        if finding.fix:
            print(f"{'':<24}fix: {finding.fix}")
    return 1 if faults else 0
