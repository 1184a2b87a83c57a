"""Writing and submitting Slurm job scripts."""

from __future__ import annotations

import os
import re
import shlex
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from kbetui.errors import InputError, Option
from kbetui.jobs import slurm_queue
from kbetui.jobs.folder import QUEUED, RunFolder
from kbetui.jobs.job import Job

SRUN = "srun --mpi=pmi2 --ntasks={ranks}"
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


@dataclass(frozen=True)
class SlurmOptions:
    partition: str = ""
    account: str = ""
    time: str = "01:00:00"
    nodes: int = 1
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
        if self.nodes < 1:
            raise InputError("a job needs a node or more", option=Option("nodes", "N"))
        if self.seconds < 60:
            raise InputError("a job needs a minute or more", option=Option("time", "MINUTES"))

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


def _command(job: Job) -> str:
    launch = replace(job.launch, launcher=job.launch.launcher or SRUN)
    command = shlex.join([sys.executable, "-P", "-m", "kbetui", "execute"])
    return f"exec {command} <<<{shlex.quote(replace(job, launch=launch).to_json())}"


def job_script(jobs: list[Job], options: SlurmOptions) -> str:
    """One job, or an array with a task for each of `jobs`."""
    ranks = jobs[0].launch.ranks or 1
    if ranks < options.nodes:
        raise InputError(f"{options.nodes} nodes need at least as many ranks, not {ranks}")
    name = re.sub(r"[^A-Za-z0-9_.]+", "_", jobs[0].path.stem)[:60] if len(jobs) == 1 else "sweep"
    directives = {
        "job-name": f"kbetui-{name}",
        "output": f"kbetui-{name}-%j.log",
        "partition": options.partition,
        "account": options.account,
        "time": options.time,
        "nodes": options.nodes,
        "ntasks": ranks,
        "mem": options.memory,
        # Early enough to write a checkpoint; Slurm may send it up to a minute sooner still.
        "signal": f"B:USR1@{min(max(options.seconds // 20, 20), 600)}",
        "array": f"0-{len(jobs) - 1}" if len(jobs) > 1 else "",
    }
    lines = [
        "#!/bin/bash -l",
        *(f"#SBATCH --{key}={value}" for key, value in directives.items() if value),
    ]
    lines += [
        "#SBATCH --no-requeue",
        "",
        f"cd {shlex.quote(str(Path.cwd()))} || exit 1",
        *options.setup,
    ]
    if len(jobs) == 1:
        return "\n".join([*lines, _command(jobs[0]), ""])
    cases = [f"  {task}) {_command(job)} ;;" for task, job in enumerate(jobs)]
    return "\n".join([*lines, 'case "$SLURM_ARRAY_TASK_ID" in', *cases, "esac", ""])


def submit(jobs: list[Job], options: SlurmOptions) -> str:
    """Queue the jobs and reserve their files. Returns Slurm's job number."""
    script, folders = job_script(jobs, options), []
    try:
        for job in jobs:
            folders.append(RunFolder.claim(job, QUEUED))
        answer = slurm_queue.call(["sbatch", "--parsable"], script, jobs[0].path.parent)
    except BaseException:
        for folder in folders:
            folder.remove()
        raise
    number = answer.splitlines()[-1].split(";")[0]
    for task, folder in enumerate(folders):
        folder.hand_over(os.getpid(), QUEUED, number if len(jobs) == 1 else f"{number}_{task}")
    return number
