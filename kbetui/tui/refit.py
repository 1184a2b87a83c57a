"""Fitting a saved session again."""

from __future__ import annotations

from collections.abc import Callable

from kbetui.jobs import planning
from kbetui.jobs.follower import Follower
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_detached
from kbetui.session import Session
from kbetui.tui.form import RANKS, FormScreen, keys_of


class RefitScreen(FormScreen):
    def __init__(self, session: Session, follow: Callable[[Follower], object]) -> None:
        fitting = [
            key for key in keys_of("extrapolation") if key.name not in ("tolerance", "reference")
        ]
        super().__init__(
            [fitting, [*keys_of("spectrum"), RANKS]],
            planning.refit_defaults(session.fit_config).flat(),
        )
        self._session, self._follow = session, follow

    def on_mount(self) -> None:
        self.show_title(f"kbetui  fit again, keeping the earlier fits: {self._session.path.name}")
        self.show_keys({"r": "fit", "esc": "back", "up/down": "field", "left/right": "choose"})

    def _plan(self) -> Job:
        return planning.plan_refit(
            self._session.path, self.config_values(), Launch(self.parsed(RANKS.path))
        )

    def check(self) -> tuple[str, list[str]]:
        job, session = self._plan(), self._session
        cost = forecast(job.config, job.launch.ranks or 1, session.grid, session.solved_points)
        return f"Takes {cost.describe()}.", job.warnings

    def start(self) -> None:
        follower = run_detached(planning.reserve(self._plan()))
        self.app.pop_screen()
        self._follow(follower)
