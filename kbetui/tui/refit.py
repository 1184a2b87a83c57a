"""Fitting a saved session again."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from textual.widget import Widget

from kbetui.jobs import planning
from kbetui.jobs.follower import Follower
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_detached
from kbetui.session import Session
from kbetui.tui.fields import Field, Panel
from kbetui.tui.form import RANKS, Checked, FormScreen
from kbetui.tui.panels import fields_for, paths_in


class SessionForm(FormScreen):
    """A form for a job that adds to a saved session."""

    def __init__(self, session: Session, follow: Callable[[Follower], object]) -> None:
        super().__init__()
        self._session, self._follow = session, follow

    def _launch(self, job: Job) -> None:
        follower = run_detached(planning.reserve(job))
        self.app.pop_screen()
        self._follow(follower)


class RefitScreen(SessionForm):
    def columns(self) -> Iterator[list[Widget]]:
        values = planning.refit_defaults(self._session.fit_config).flat()
        method, end, _, _, *expert = paths_in("extrapolation")  # a refit solves nothing
        yield [
            Panel("Fit", *fields_for([method, end], values), Field(RANKS, None)),
            Panel("Spectrum", *fields_for(paths_in("spectrum"), values)),
        ]
        yield [Panel("Expert settings", *fields_for(expert, values))]

    def keys(self) -> Mapping[str, str]:
        return {"r F5": "fit", "esc": "back", "up/down": "field", "left/right": "choose"}

    def on_mount(self) -> None:
        self.show_title(f"kbetui  fit again, keeping the earlier fits: {self._session.path.name}")

    def check(self) -> Checked:
        session, changes = self._session, self.config_values()
        job = planning.plan_refit(session.path, changes, Launch(self.parsed(RANKS.path)))
        cost = forecast(job.config, job.launch.ranks or 1, session.grid, session.solved_points)
        return Checked(f"Takes {cost.describe()}.", job.warnings, partial(self._launch, job))
