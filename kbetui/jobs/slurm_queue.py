"""Talking to Slurm's commands."""

import os
import re
import subprocess
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from kbetui.errors import InputError, KbetuiError

DEFAULT_ARRAY_SIZE = 1001
_POLL_SECONDS = 5  # the controller is shared by everyone
_OVER = (
    *("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY", "BOOT_FAIL"),
    *("DEADLINE", "PREEMPTED", "REVOKED"),
)
# A user's filters would hide our jobs from squeue and scancel; the others would change what
# sbatch does, whatever its flags say.
_IGNORED = ("SQUEUE_", "SCANCEL_", "SBATCH_WAIT", "SBATCH_ARRAY_INX")
_OF_A_JOB = "SLURM_", "SLURMD_", "SRUN_", "PMI_", "PMIX_"
_OF_THE_USER = "SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE", "PMIX_MCA_"


def call(
    command: list[str],
    script: str = "",
    folder: Path | None = None,
    unset: tuple[str, ...] = (),
    both_streams: bool = False,
) -> str:
    """Run a Slurm command, without the variables that begin as one of `unset`."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_IGNORED + unset)}
    try:
        done = subprocess.run(
            command,
            input=os.fsencode(script),
            capture_output=True,
            timeout=60,
            cwd=folder,
            env=environment,
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} was not found", hint="is this a Slurm login node?"
        ) from None
    except subprocess.TimeoutExpired:
        raise KbetuiError(f"{command[0]} did not answer within a minute") from None
    if done.returncode:
        raise KbetuiError(f"{command[0]} failed: {done.stderr.decode(errors='replace').strip()}")
    return (done.stdout + done.stderr * both_streams).decode(errors="replace").strip()


def own_job() -> str:
    """The Slurm job, or array task, that this process runs in."""
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID", "")


def variables_of_own_job() -> tuple[str, ...]:
    """The variables of the enclosing Slurm job, which a job submitted from it must not get."""
    names = (name for name in os.environ if name.startswith(_OF_A_JOB) and own_job())
    return tuple(name for name in names if not name.startswith(_OF_THE_USER))


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def cancel(job: str, cluster: str = "") -> None:
    call(["scancel", *_on(cluster), job])


def state(job: str, cluster: str = "") -> str | None:
    """A job's state, such as "PENDING (Priority)"; None once it has left the queue."""
    found = last_state(job, cluster)
    return None if not found or found.startswith(_OVER) else found


def last_state(job: str, cluster: str = "") -> str:
    """A job's state, even after its end; empty once Slurm has forgotten it."""
    states = _states(job.partition("_")[0], cluster, int(time.monotonic() // _POLL_SECONDS))
    if states is None:
        return "UNKNOWN (squeue does not answer)"
    return states.get(job, "").replace(" (None)", "")


@lru_cache(maxsize=256)
def _states(job: str, cluster: str, _period: int) -> dict[str, str] | None:
    """The states of all tasks of an array, from one call."""
    command = ["squeue", *_on(cluster), "--noheader", "--all", "--array", "--format=%i %T (%r)"]
    try:
        answer = call([*command, "--states=all", f"--jobs={job}"])
    except KbetuiError as error:
        return {} if "Invalid job id" in str(error) else None
    return dict(line.strip().partition(" ")[::2] for line in answer.splitlines())


def largest_array() -> int:
    with suppress(KbetuiError):
        config = call(["scontrol", "show", "config"])
        limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
        return max(min(map(int, limits), default=DEFAULT_ARRAY_SIZE), 1)
    return DEFAULT_ARRAY_SIZE
