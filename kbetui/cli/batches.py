"""sweep and paper: commands that run many jobs."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from kbetui.cli.output import Printer, say
from kbetui.cli.running import launch_of, slurm_options, warn_aside
from kbetui.common import wording
from kbetui.common.units import spoken
from kbetui.config.files import load_config
from kbetui.errors import InputError, KbetuiError, Option
from kbetui.events import Event, Notice
from kbetui.exchange.figures import write_csv
from kbetui.jobs import planning, slurm
from kbetui.jobs.folder import Anchor
from kbetui.jobs.job import Job
from kbetui.jobs.supervisor import run_here
from kbetui.storage.atomic import written_atomically
from kbetui.studies import paper
from kbetui.studies.sweep import (
    RESULT_COLUMNS,
    SHOWN_COLUMNS,
    Point,
    moved_points,
    note_sweep,
    plan_point,
    result_row,
    run_points,
    sweep_points,
)


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _summarise(points: list[Point], folder: Path) -> None:
    header, rows = [*points[0].values, *RESULT_COLUMNS], [result_row(point) for point in points]
    config = points[0].config
    shown = [*points[0].values, *(n for n in SHOWN_COLUMNS if n != "n_c" or not config.system)]

    def cell(name: str, value: Any) -> str:
        is_time = name == "t_solved" and value is not None and config.has_units
        return spoken(value, "time", 4) if is_time else _cell(value)

    titles = ["numerics" if name == "verdict" else name for name in shown]
    say(
        wording.text_table(titles, [[cell(n, row[header.index(n)]) for n in shown] for row in rows])
    )
    if folder.is_dir():
        with written_atomically(folder / "summary.csv", force=True) as temporary:
            write_csv(temporary, header, rows)
        say(wording.printable(f"wrote {folder / 'summary.csv'}"))


def _warn(event: Event) -> None:
    if isinstance(event, Notice) and event.level == "warning":
        say(f"  {wording.describe(event)}")


def _run_locally(jobs: list[Job], folder: Anchor) -> int:
    """Run all points, even after one fails. Returns how many failed."""
    failures = number = 0
    for news in run_points(jobs, folder, _warn):
        if isinstance(news, Job):
            number += 1
            say(wording.printable(f"[{number}/{len(jobs)}] {news.action} {news.path.name}"))
        elif isinstance(news, InputError):
            say(wording.printable(f"  skipped: {news.describe(Option.as_flag)}"))
        elif news.status == "stopped":
            raise KbetuiError("the sweep was stopped; the same command continues it")
        elif news.status == "failed":
            failures += 1
            say(wording.printable(f"  failed: {news.message}"))
    return failures


def sweep_command(arguments: Namespace) -> int:
    config = load_config(arguments.config, arguments.preset, arguments.set)
    points, failures = sweep_points(config, arguments.vary, arguments.output), 0
    if not arguments.status:
        options = slurm_options(arguments)
        if arguments.slurm and arguments.ranks is None:
            arguments.ranks = options.usual_ranks
        planned = [
            plan_point(p, launch_of(arguments), arguments.force, arguments.slurm) for p in points
        ]
        jobs = [job for job in planned if job]
        if arguments.dry_run or arguments.slurm:
            warn_aside(jobs)
        if arguments.dry_run:
            names = "\n".join(wording.printable(job.path) for job in jobs) or "nothing to run"
            lots = slurm.arrays(jobs) if arguments.slurm and jobs else ()
            say("\n".join(slurm.job_script(lot, options) for lot in lots).rstrip() or names)
            return 0
        say(
            f"{wording.plural(len(points), 'point')}: {len(jobs)} to run, "
            f"{len(points) - len(jobs)} skipped"
        )
        if arguments.slurm and jobs:
            say(
                "submitted Slurm job "
                f"{slurm.submit([planning.reserve(job) for job in jobs], options)}"
            )
            note_sweep(config, arguments.vary, arguments.output)
        elif jobs:
            with suppress(
                InputError
            ):  # it makes the folder; a point that is taken is skipped later
                planning.reserve(jobs[0])
            note_sweep(config, arguments.vary, arguments.output)
            folder = Anchor(arguments.output)
            failures, arguments.output = _run_locally(jobs, folder), folder.path()
    _summarise(moved_points(points, arguments.output), arguments.output)
    if failures:
        raise KbetuiError(f"{wording.plural(failures, 'point')} failed")
    return 0


def paper_command(arguments: Namespace) -> int:
    folder, launch = arguments.output, launch_of(arguments)
    for name, config in paper.experiments().items():
        job = plan_point(
            Point({}, config, folder / f"{name}.h5"), launch, arguments.force, queued=False
        )
        if job:
            say(f"\n{name}")
            run_here(planning.reserve(job), Printer()).require_success()
    if job := paper.plan_overlay(folder, launch):
        run_here(job, Printer()).require_success()
    say(f"\n{paper.findings(folder)}")
    return 0
