"""Talking to Slurm's commands."""

from __future__ import annotations

import os
import subprocess
import time
from functools import lru_cache
from pathlib import Path

from kbetui.errors import InputError, KbetuiError

_POLL_SECONDS = 5  # the controller is shared by everyone
_OVER = ("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY", "BOOT_FAIL")


def call(command: list[str], script: str = "", folder: Path | None = None) -> str:
    try:
        done = subprocess.run(
            command, input=os.fsencode(script), capture_output=True, timeout=60, cwd=folder
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} was not found", hint="is this a Slurm login node?"
        ) from None
    except subprocess.TimeoutExpired:
        raise KbetuiError(f"{command[0]} did not answer within a minute") from None
    if done.returncode:
        raise KbetuiError(f"{command[0]} failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout.decode(errors="replace").strip()


def own_job() -> str:
    """The Slurm job, or array task, that this process runs in."""
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID", "")


def state(job: str) -> str | None:
    """For example "PENDING (Priority)"; None once the job has left the queue."""
    return _state(job, int(time.monotonic() // _POLL_SECONDS))


@lru_cache(maxsize=256)
def _state(job: str, _period: int) -> str | None:
    try:
        answer = call(["squeue", "--noheader", "--format=%T (%r)", f"--jobs={job}"])
    except KbetuiError as error:
        return None if "Invalid job id" in str(error) else "UNKNOWN (squeue does not answer)"
    return None if not answer or answer.startswith(_OVER) else answer.replace(" (None)", "")
