"""From a request to a checked job. All that can be refused is refused here, before any work."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kbetui.analysis.corrections import correction_warnings
from kbetui.analysis.doubts import approximation_doubts
from kbetui.common.limits import MAX_RANKS, MAX_THREADS
from kbetui.common.twotime import Grid
from kbetui.config.idle_keys import idle_key_warnings
from kbetui.config.problem import grid_of, method_of, solver_points, system_of, target_points
from kbetui.config.schema import FIT_SECTIONS, RESUMABLE, Check, Config, FitConfig
from kbetui.errors import InputError, Option
from kbetui.events import Started
from kbetui.jobs import launcher, machine
from kbetui.jobs.checks import check_analysis, check_config
from kbetui.jobs.costs import Forecast
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.forecast import check_forecast, forecast, require_memory
from kbetui.jobs.job import Job, Launch
from kbetui.session import Session, open_session
from kbetui.storage.atomic import fingerprint, prepare_output, unused_name

SESSIONS = Path("sessions")


def default_output(name: str, folder: Path = SESSIONS) -> Path:
    return unused_name(folder, f"{name}-{time.strftime('%Y%m%d-%H%M%S')}", ".h5")


def default_sweep(name: str) -> Path:
    return default_output(f"{name}-sweep").with_suffix("")


def _resolve(launch: Launch, useful_ranks: int, queued: bool) -> tuple[Launch, list[str]]:
    """Fix the number of ranks. A `queued` job will run on another machine."""
    ranks = min(machine.default_ranks(), useful_ranks) if launch.ranks is None else launch.ranks
    if not 1 <= ranks <= MAX_RANKS:
        raise InputError(
            f"a run takes 1 to {MAX_RANKS} ranks, not {ranks}", option=Option("ranks", "N")
        )
    if not 1 <= launch.threads <= MAX_THREADS:
        raise InputError(
            f"a rank takes 1 to {MAX_THREADS} threads, not {launch.threads}",
            option=Option("threads", "N"),
        )
    launcher.leave_to_the_first_copy(launch.ranks)
    custom = launcher.custom_launcher(launch.launcher)
    warnings: list[str] = []
    if queued:
        return replace(launch, ranks=ranks, launcher=custom), warnings
    launcher.refuse_copies(launch.ranks)
    if launch.ranks is None and machine.spare_threads() < machine.threads_for(ranks):
        ranks = 1
    if (spare := machine.spare_threads()) < machine.threads_for(1 if custom else ranks):
        fewer = "fewer ranks, " if ranks > 1 else ""
        raise InputError(
            f"the run needs {machine.threads_for(ranks)} more processes and threads, "
            f"but `ulimit -u` leaves {max(spare, 0):.0f}",
            hint=f"use {fewer}`kbetui submit`, or end other programs",
        )
    if custom:
        launcher.launch_prefix(ranks, custom)
    elif ranks > 1 and not (launcher.find_mpiexec() and launcher.mpi_library()):
        ranks = 1
        warnings = [f"no MPI was found, so one rank does the work; {launcher.INSTALL_HINT}"]
    elif ranks * launch.threads > machine.usable_cores() and "SLURM_JOB_ID" not in os.environ:
        busy = f"{ranks * launch.threads} {'threads' if launch.threads > 1 else 'ranks'}"
        warnings = [f"{busy} share {machine.usable_cores()} cores, which is slow"]
    return replace(launch, ranks=ranks), warnings


def _require_room(expected: Forecast, config: Config, launch: Launch) -> None:
    # A custom launcher may give every rank a node of its own.
    unknown = (launch.ranks or 1) if launcher.custom_launcher(launch.launcher) else 1
    require_memory(expected, config, machine.allocated_nodes() or unknown)


def _checked(
    job: Job, queued: bool, useful_ranks: int, grid: Grid | None = None, done: int = 0
) -> Job:
    launch, warnings = _resolve(job.launch, useful_ranks, queued)
    if not queued:
        expected = forecast(job.config, launch.ranks or 1, grid, done)
        if expected.if_cut:
            _require_room(expected.if_cut, job.config, launch)
        try:
            _require_room(expected, job.config, launch)
        except InputError as shortage:
            if not expected.if_cut:
                raise
            warnings.append(f"unless its memory can be cut, {shortage.text}")
    RunFolder(job.path).require_free()
    return replace(job, launch=launch, warnings=job.warnings + warnings)


def _useful_ranks(config: Config) -> int:
    return method_of(config).useful_ranks


def check_here(job: Job) -> Job:
    """A job that waited in a queue, checked for the machine on which it is about to start."""
    done = 0
    if job.base is not None:
        with open_session(job.base) as session:
            if job.action == "check":
                _require_room(_check_cost(job, session), job.config, job.launch)
                return job
            done = session.solved_points
    return _checked(job, False, job.launch.ranks or 1, done=done)


def reserve(job: Job) -> Job:
    """The last check, which also makes the output's folder. A dry run leaves it out."""
    prepare_output(job.path, job.replace)
    return job


def plan_run(
    config: Config,
    output: Path,
    launch: Launch,
    force: bool = False,
    queued: bool = False,
    typed: Iterable[str] = (),
) -> Job:
    """The checked job of a new run. `typed` are the keys that the user has just named."""
    if not output.name:
        raise InputError(f"{output} is a folder", hint="name a file")
    config = replace(config, chosen_dt=None, mirrors=True)  # it may come from another session
    warnings, grid = check_config(config) + idle_key_warnings(config, typed), grid_of(config)
    t_max = grid.time(target_points(config.fit, grid, solver_points(config)) - 1)
    warnings += approximation_doubts(system_of(config), t_max)
    job = Job("run", config, output, launch, None, force, warnings)
    return _checked(job, queued, _useful_ranks(config))


def _changed(
    config: Config, changes: Mapping[str, Any], free: tuple[str, ...], hint: str
) -> Config:
    updated = config.updated(changes)
    before = config.flat()
    for name, value in updated.flat().items():
        if value != before.get(name) and not name.startswith(free):
            raise InputError("cannot change in a saved session", name, hint=hint)
    return updated


def _has_written(job: Job, session: Session) -> bool:
    return any(isinstance(e, Started) and e.job == job.identity for e in session.events)


def plan_resume(
    path: Path, changes: Mapping[str, Any], launch: Launch, queued: bool = False
) -> Job | None:
    """The checked job that continues a session; None if it is complete and nothing changes.

    A job that died leaves its request behind. That counts only if the file is still the one
    that the job found, or one that it wrote.
    """
    folder, warnings = RunFolder(path), []
    folder.require_free()
    lost = folder.left_over_job()
    untouched = lost is not None and fingerprint(path) in ("", lost.found)
    if lost and lost.action == "check" and not changes:
        planned = plan_check(path, lost.checks, launch, queued)
        return planned[0] if planned else None
    if lost and lost.action == "run" and untouched:
        config = _changed(lost.config, changes, RESUMABLE, "start a new run")
        return plan_run(config, path, launch, lost.replace, queued)
    with open_session(path) as session:
        if session.source:
            raise InputError(f"{path} holds imported data, which kbetui's solver cannot continue")
        if session.system and session.system.branch_beta and session.solved.mu is None:
            cause = "an earlier release started it from a lone site, not from the Bethe lattice"
            raise InputError(f"{path} cannot be continued: {cause}", hint="start a new run")
        start, done = session.config, session.solved_points
        if lost and not (untouched or _has_written(lost, session)):
            warnings.append(
                f"the job left in {folder.path} belongs to another file, and is ignored"
            )
        elif lost and lost.action == "resume":
            start = lost.config
        config = _changed(start, changes, RESUMABLE, "start a new run")
        if config == session.config and session.status == "complete":
            return None
        if config.solver.t_max != session.config.solver.t_max and solver_points(config) < done:
            reached = session.grid.time(done - 1)
            raise InputError(f"the session is already solved to t = {reached:g}", "solver.t_max")
    job = Job(
        "resume",
        config,
        path,
        launch,
        path,
        True,
        warnings + check_config(config) + idle_key_warnings(config, changes, start),
    )
    return _checked(job, queued, _useful_ranks(config), done=done)


def refit_defaults(config: FitConfig) -> FitConfig:
    """A saved fit's config, less what would make a refit solve again or do nothing."""
    method = "auto" if config.extrapolation.method == "none" else config.extrapolation.method
    plain = {"method": method, "tolerance": None, "reference": False, "scan": False}
    return config.updated({"extrapolation": plain})


def check_refit(config: Config, grid: Grid, solved: int) -> list[str]:
    settings = config.extrapolation
    if settings.method != "none" and not (
        grid.can_be_fitted or settings.tolerance or settings.scan
    ):
        raise InputError(
            "this run cannot be extrapolated, as solving it on costs less than a fit; "
            "resume it with a later solver.t_max"
        )
    if (
        settings.method != "none"
        and not settings.scan
        and target_points(config.fit, grid, solved) == solved
    ):
        raise InputError(
            f"must lie past the solved window, t = {grid.time(solved - 1):g}", "extrapolation.t_max"
        )
    return check_analysis(config, grid, solved)


def plan_refit(
    path: Path,
    changes: Mapping[str, Any],
    launch: Launch,
    output: Path | None = None,
    force: bool = False,
) -> Job:
    with Session(path, refitting=True) as session:
        start = session.run_config.with_fit(refit_defaults(session.fit_config))
        hint = "`kbetui resume` solves on"
        config = _changed(start, changes, FIT_SECTIONS, hint)
        grid, solved = session.grid, session.solved_points
        known = session.stored.points("reference")
    if config.extrapolation.tolerance:
        raise InputError("a refit does not solve", "extrapolation.tolerance", hint=hint)
    warnings = check_refit(config, grid, solved) + idle_key_warnings(config, (), start)
    if known < target_points(config.fit, grid, solved):
        reach = f"the stored reference ends at t = {grid.time(known - 1):g}"
        if config.extrapolation.reference:
            cause = f"{reach}, and a refit" if known else "a refit"
            raise InputError(f"{cause} does not solve", "extrapolation.reference", hint=hint)
        if known:
            warnings.append(f"{reach}, so this fit has no true error")
    in_place = output is None or output.resolve() == path.resolve()
    job = Job(
        "extrapolate",
        config,
        output or path,
        launch,
        path,
        in_place or force,
        warnings,
    )
    return _checked(job, False, grid.distinct * grid.orbitals, grid, solved)


def _check_cost(job: Job, session: Session) -> Forecast:
    solved, ranks = session.solved, job.launch.ranks or 1
    return check_forecast(job.config, job.checks, ranks, solved.points, solved.usual_memory)


def plan_check(
    path: Path, checks: Sequence[Check], launch: Launch, queued: bool = False
) -> tuple[Job, Forecast] | None:
    """The job that adds those of these checks that a session lacks, and its cost; else None."""
    RunFolder(path).require_free()
    with open_session(path) as session:
        if session.system is None:
            raise InputError(
                f"{path} holds imported data, which kbetui's solver cannot solve again"
            )
        if session.status != "complete":
            raise InputError(f"{path} is unfinished", hint="`kbetui resume` continues it")
        if wrong := correction_warnings(session.system, session.solved.format_version):
            raise InputError(f"{path}: {wrong[0]}")
        if not (missing := tuple(name for name in session.accuracy.unchecked if name in checks)):
            return None
        config = session.run_config
        launch, warnings = _resolve(launch, _useful_ranks(config), queued)
        job = Job("check", config, path, launch, path, True, warnings, checks=missing)
        cost = _check_cost(job, session)
    if not queued:
        _require_room(cost, config, launch)
    return job, cost
