"""Writing and submitting Slurm job scripts."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from kbetui.errors import InputError, KbetuiError, Option
from kbetui.jobs import slurm_queue
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job
from kbetui.jobs.launcher import SRUN
from kbetui.jobs.liveness import QUEUED

_SCRIPT_BYTES = 3_000_000  # Slurm takes 4 MB by default
_SLOW_DISK = 2e7  # bytes a second that one rank writes to a busy shared file system
_EARLIEST_SIGNAL = 65535  # seconds, as Slurm allows
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


@dataclass(frozen=True)
class SlurmOptions:
    partition: str = ""
    account: str = ""
    time: str = "01:00:00"
    nodes: int | None = None  # Slurm takes as many as the ranks need
    memory: str = ""
    setup: tuple[str, ...] = ()  # shell lines, such as `module load`

    def __post_init__(self) -> None:
        # sbatch reads its #SBATCH lines with no quoting rules to rely on.
        for name in ("partition", "account", "memory"):
            if not re.fullmatch(r"[\w.,@+-]*", getattr(self, name), re.ASCII):
                raise InputError(
                    f"the {name} may hold only letters, digits and _ . , @ + -",
                    option=Option(name, name.upper()),
                )
        if self.nodes is not None and self.nodes < 1:
            raise InputError("a job needs a node or more", option=Option("nodes", "N"))
        if self.seconds < 60:
            raise InputError("a job needs a minute or more", option=Option("time", "MINUTES"))

    @property
    def usual_ranks(self) -> int:
        return 2 * (self.nodes or 1)

    @property
    def seconds(self) -> int:
        match = _TIME.fullmatch(self.time)
        if match is None:
            raise InputError(
                f"the time must look like 30, 02:00:00 or 1-12:00:00, not {self.time!r}",
                option=Option("time", "LIMIT"),
            )
        days, first, second, third = (int(number or 0) for number in match.groups())
        if match[1] is None and match[4] is None:
            return 60 * first + second
        return 86400 * days + 3600 * first + 60 * second + third


def _under_srun(job: Job) -> Job:
    return replace(job, launch=replace(job.launch, launcher=job.launch.launcher or SRUN))


def _command(job: Job) -> str:
    command = shlex.join([sys.executable, "-P", "-m", "kbetui", "execute"])
    text = _under_srun(job).to_json()
    if len(text) > _SCRIPT_BYTES:  # a large model is read from the folder that submitting makes
        return (
            f"exec {command} <{shlex.quote(str(RunFolder(job.path).path.absolute() / 'job.json'))}"
        )
    return f"exec {command} <<<{shlex.quote(text)}"


def _warning_seconds(job: Job, limit: int) -> int:
    """Early enough to write a checkpoint; Slurm may signal up to a minute sooner still."""
    expected = forecast(job.config, job.launch.ranks or 1)
    saving = (expected.if_cut or expected).disk / _SLOW_DISK
    return int(max(min(limit // 20, 600), min(saving, limit // 4, _EARLIEST_SIGNAL), 20))


def _directives(jobs: list[Job], options: SlurmOptions) -> dict[str, object]:
    ranks = jobs[0].launch.ranks or 1
    if ranks < (options.nodes or 1):
        raise InputError(f"{options.nodes} nodes need at least as many ranks, not {ranks}")
    name = re.sub(r"[^A-Za-z0-9_.]+", "_", jobs[0].path.stem)[:60] if len(jobs) == 1 else "sweep"
    directives = {
        "job-name": f"kbetui-{name}",
        "output": f"kbetui-{name}-{'%j' if len(jobs) == 1 else '%A_%a'}.log",
        "partition": options.partition,
        "account": options.account,
        "time": options.time,
        "nodes": options.nodes,
        "ntasks": ranks,
        "cpus-per-task": jobs[0].launch.threads if jobs[0].launch.threads > 1 else "",
        "mem": options.memory,
        "signal": f"B:USR1@{_warning_seconds(jobs[0], options.seconds)}",
        "array": f"0-{len(jobs) - 1}" if len(jobs) > 1 else "",
    }
    return {key: value for key, value in directives.items() if value}


def _flags(directives: dict[str, object]) -> list[str]:
    return [*(f"--{key}={value}" for key, value in directives.items()), "--no-requeue"]


def job_script(jobs: list[Job], options: SlurmOptions) -> str:
    """The script of one job, or of an array with a task for each of `jobs`."""
    lines = [
        "#!/bin/bash -l",
        *(f"#SBATCH {flag}" for flag in _flags(_directives(jobs, options))),
        "",
        f"cd {shlex.quote(str(Path.cwd()))} || exit 1",
        *(
            ["unset ${!SLURM_ARRAY_@}  # those of the job that submitted this one"]
            * (len(jobs) == 1)
        ),
        *options.setup,
    ]
    if len(jobs) == 1:
        return "\n".join([*lines, _command(jobs[0]), ""])
    cases = [f"  {task}) {_command(job)} ;;" for task, job in enumerate(jobs)]
    return "\n".join([*lines, 'case "$SLURM_ARRAY_TASK_ID" in', *cases, "esac", ""])


def arrays(jobs: list[Job], largest: int = slurm_queue.DEFAULT_ARRAY_SIZE) -> Iterator[list[Job]]:
    """The jobs, in lots that fit one job array."""
    size = max(min(largest, _SCRIPT_BYTES // len(_command(jobs[0]))), 1)
    return (jobs[first : first + size] for first in range(0, len(jobs), size))


def _log_path(folder: Path, name: str) -> str:
    """The log's path, escaped: Slurm expands each % of it, unless it has a backslash."""
    text = str(folder.absolute())
    if "\\" in text:
        return text.replace("\\", "\\\\") + "/" + re.sub(r"-%[%\w]+", "", name)
    return f"{text.replace('%', '%%')}/{name}"


def _submit_array(jobs: list[Job], options: SlurmOptions) -> str:
    script, folders, place = job_script(jobs, options), [], jobs[0].path.parent
    # Flags beat the SBATCH_ variables of the environment, which beat the script's own lines.
    directives = _directives(jobs, options)
    directives |= {"output": _log_path(place, str(directives["output"])), "open-mode": "append"}
    unset = slurm_queue.variables_of_own_job() + ("SBATCH_MEM_PER_",) * bool(options.memory)
    try:
        for job in jobs:
            folders.append(RunFolder.claim(_under_srun(job), QUEUED))
        answer = slurm_queue.call(
            ["sbatch", "--parsable", *_flags(directives)], script, place, unset
        )
    except BaseException:
        for folder in folders:
            folder.withdraw()
        raise
    number, _, cluster = answer.splitlines()[-1].partition(";")
    for task, folder in enumerate(folders):
        folder.hand_over(
            os.getpid(), QUEUED, number if len(jobs) == 1 else f"{number}_{task}", cluster
        )
    return number + (f" on {cluster}" if cluster else "")


def submit(jobs: list[Job], options: SlurmOptions) -> str:
    """Queue the jobs and reserve their files. Returns Slurm's job numbers."""
    numbers, queued = [], 0
    for lot in arrays(jobs, slurm_queue.largest_array() if len(jobs) > 1 else 1):
        try:
            numbers.append(_submit_array(lot, options))
        except KbetuiError as error:
            if not queued:
                raise
            hint = f"{queued} of {len(jobs)} are queued, and the same command queues the rest later"
            raise KbetuiError(error.text, hint=hint) from None
        queued += len(lot)
    return ", ".join(numbers)
