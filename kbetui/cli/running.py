"""run, resume, extrapolate, check, attach, submit and execute."""

import shlex
import sys
import time
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from kbetui.cli import output
from kbetui.cli.output import Printer, say
from kbetui.common import wording
from kbetui.config.describing import model_name
from kbetui.config.files import load_config, parse_assignments
from kbetui.config.schema import read_checks
from kbetui.errors import InputError
from kbetui.events import Ended, Entered, Notice
from kbetui.jobs import planning, slurm
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.follower import Follower, await_stop, run_folders, runs_anywhere, stop_run
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.liveness import QUEUED, RUNNING
from kbetui.jobs.supervisor import run_detached, run_here
from kbetui.session import open_session
from kbetui.storage.layout import COMPLETE
from kbetui.studies.listing import entry_of
from kbetui.studies.sweep import BETWEEN_POINTS, noted_points


def launch_of(arguments: Namespace) -> Launch:
    return Launch(
        arguments.ranks, arguments.launcher, arguments.checkpoint_every, arguments.threads
    )


def slurm_options(arguments: Namespace) -> slurm.SlurmOptions:
    return slurm.SlurmOptions(
        arguments.partition,
        arguments.account,
        arguments.time,
        arguments.nodes,
        arguments.memory,
        tuple(arguments.setup),
    )


def warn_aside(jobs: list[Job]) -> None:
    """Print the jobs' warnings on standard error, so that a dry run's script can be piped."""
    for warning in dict.fromkeys(warning for job in jobs for warning in job.warnings):
        print(wording.printable(f"warning: {warning}"), file=sys.stderr)


def _attach_hint(path: Path) -> str:
    return wording.printable(f"follow it with: kbetui attach {shlex.quote(str(path))}")


def _conclude(path: Path, ended: Ended, arguments: Namespace) -> int:
    ended.require_success()
    with open_session(ended.moved_to or path) as session:
        output.print_results(session, arguments)
    return 0


def _show_live(arguments: Namespace, follower: Follower) -> int:
    from kbetui.tui.live import LiveScreen

    return output.show(arguments, lambda: LiveScreen(follower))


def _start(job: Job, arguments: Namespace) -> int:
    output.check_chart_names(arguments)
    planning.reserve(job)
    if arguments.detach:
        run_detached(job).close()
        say(f"started; {_attach_hint(job.path)}")
        return 0
    if not output.is_headless(arguments):
        return _show_live(arguments, run_detached(job))
    printer = Printer(arguments.json)
    if job.action == "run":
        printer(
            Notice(
                f"{job.path}: expected to take "
                f"{forecast(job.config, job.launch.ranks or 1).describe()}"
            )
        )
    return _conclude(job.path, run_here(job, printer), arguments)


def _plan_run(arguments: Namespace, queued: bool = False) -> Job:
    config = load_config(arguments.config, arguments.preset, arguments.set)
    name = arguments.config.stem if arguments.config else arguments.preset or model_name(config)
    path = arguments.output or planning.default_output(name)
    typed = parse_assignments(arguments.set)
    return planning.plan_run(config, path, launch_of(arguments), arguments.force, queued, typed)


def run_command(arguments: Namespace) -> int:
    return _start(_plan_run(arguments), arguments)


def execute_command(arguments: Namespace) -> int:
    return _start(planning.check_here(Job.from_json(sys.stdin.read())), arguments)


def resume_command(arguments: Namespace) -> int:
    job = planning.plan_resume(
        arguments.file, parse_assignments(arguments.set), launch_of(arguments)
    )
    if job is not None:
        return _start(job, arguments)
    Printer(arguments.json)(Notice("already complete; --set solver.t_max=T extends it"))
    return _conclude(arguments.file, Ended("complete"), arguments)


def extrapolate_command(arguments: Namespace) -> int:
    changes, launch = parse_assignments(arguments.set), launch_of(arguments)
    return _start(
        planning.plan_refit(arguments.file, changes, launch, arguments.output, arguments.force),
        arguments,
    )


def _plan_check(path: Path, arguments: Namespace, queued: bool) -> tuple[Job | None, str]:
    """The job, if any check is missing, and a line on it."""
    wanted = read_checks(arguments.only or "all", "--only")
    if not (planned := planning.plan_check(path, wanted, launch_of(arguments), queued)):
        return None, f"{path}: none of these checks is missing"
    job, cost = planned
    return job, f"{path}: checking the {' and the '.join(job.checks)} takes {cost.describe()}"


def check_command(arguments: Namespace) -> int:
    job, forecast_line = _plan_check(arguments.file, arguments, queued=False)
    Printer(arguments.json)(Notice(forecast_line))
    if arguments.dry_run:
        return 0
    return (
        _start(job, arguments) if job else _conclude(arguments.file, Ended("complete"), arguments)
    )


def _live(folders: list[RunFolder]) -> list[Path]:
    found = {
        f.session.resolve(): f.session for f in folders[::-1] if f.state() in (RUNNING, QUEUED)
    }
    return sorted(found.values())


def _only_live_run() -> Path:
    """One here or in ./sessions, or else one of this user's anywhere. A sweep counts as one."""
    places = [planning.SESSIONS, Path(), *planning.SESSIONS.glob("*/")]
    live = _live([run for place in places for run in run_folders(place)]) or _live(runs_anywhere())
    swept = {
        point.path for folder in {path.parent for path in live} for point in noted_points(folder)
    }
    live = list(dict.fromkeys(path.parent if path in swept else path for path in live))
    if len(live) != 1:
        found = "several: " + ", ".join(map(str, live)) if live else "none"
        raise InputError(f"name the run or the sweep to attach to; live runs: {found}")
    return live[0]


def _attach_to_sweep(folder: Path, arguments: Namespace) -> int:
    """Follow its runs one after another. Stopping the one that is going ends a local sweep."""
    if not (points := noted_points(folder)):
        raise InputError(f"{folder}: no such session or run, and no sweep")
    if not (arguments.stop or arguments.status or output.is_headless(arguments)):
        from kbetui.tui.sweeping import SweepScreen

        return output.show(arguments, lambda: SweepScreen(points, None, attached=True))
    done = sum(entry_of(point.path).state == COMPLETE for point in points)
    Printer(arguments.json)(Notice(f"{folder}: {done} of {len(points)} runs are done"))
    live = _live(run_folders(folder))
    if arguments.stop and not live:
        raise InputError(f"{folder}: no run is going in this folder")
    if arguments.stop or arguments.status:
        for path in live:
            say(wording.printable(path.name))
            _attach_to_run(path, arguments)
        return 0
    while live:
        _follow(live[0], arguments)
        deadline = time.monotonic() + BETWEEN_POINTS
        while not (live := _live(run_folders(folder))) and time.monotonic() < deadline:
            time.sleep(0.2)
    return 0


def _follow(path: Path, arguments: Namespace) -> int:
    follower = Follower(path)
    if not output.is_headless(arguments):
        return _show_live(arguments, follower)
    printer, status = Printer(arguments.json), ""
    with closing(follower):
        while True:
            for event in follower.poll():
                printer(event)
                if isinstance(event, Ended):
                    return _conclude(path, event, arguments)
            if status != (status := follower.status()) and status:
                printer(Notice(status))
            time.sleep(0.2)


def attach_command(arguments: Namespace) -> int:
    path = arguments.file or _only_live_run()
    return (_attach_to_sweep if path.is_dir() else _attach_to_run)(path, arguments)


def _attach_to_run(path: Path, arguments: Namespace) -> int:
    if not path.name or not (path.exists() or RunFolder(path).owner()):
        raise InputError(f"{path}: no such session or run")
    if arguments.stop:
        stop_run(path)
        await_stop(path)
        say(wording.printable(f"{path} has stopped"))
        return 0
    if arguments.status:
        RunFolder(path).state()  # which watches a heartbeat that seems old
        with closing(Follower(path)) as follower:
            events = [event for event in follower.poll() if not isinstance(event, Entered)]
            lines = [wording.describe(event) for event in events[-1:]]
            if follower.state in (RUNNING, QUEUED):
                lines.insert(0, f"{follower.state}, {follower.status()}")
        say(wording.printable("\n".join(lines)))
        return 0
    return _follow(path, arguments)


def submit_command(arguments: Namespace) -> int:
    options = slurm_options(arguments)
    if arguments.ranks is None:
        arguments.ranks = options.usual_ranks
    if arguments.check:
        if (
            arguments.config
            or arguments.preset
            or arguments.output
            or arguments.resume
            or arguments.set
        ):
            raise InputError("--check takes its config and output from the session")
        checking, forecast_line = _plan_check(arguments.check, arguments, queued=True)
        if checking is None:
            raise InputError(forecast_line)
        print(wording.printable(forecast_line), file=sys.stderr)
        job = checking
    elif arguments.only:
        raise InputError("--only belongs to --check", hint="for a run, set solver.checks")
    elif arguments.resume is None:
        job = _plan_run(arguments, queued=True)
    elif arguments.config or arguments.preset or arguments.output:
        raise InputError("--resume takes its config and output from the session")
    elif resumed := planning.plan_resume(
        arguments.resume, parse_assignments(arguments.set), launch_of(arguments), True
    ):
        job = resumed
    else:
        raise InputError(f"{arguments.resume} is already complete; --set solver.t_max=T extends it")
    if arguments.dry_run:
        warn_aside([job])
        say(slurm.job_script([job], options).rstrip())
        return 0
    number = slurm.submit([planning.reserve(job)], options)
    printer = Printer(arguments.json)
    for warning in job.warnings:
        printer(Notice(warning, "warning"))
    printer(Notice(f"submitted Slurm job {number}; {_attach_hint(job.path)}"))
    return _follow(job.path, arguments) if arguments.follow else 0
