"""Adding the missing checks to a saved session."""

from collections.abc import Iterator, Mapping
from functools import partial

from textual.widget import Widget

from kbetui.config.values import Key
from kbetui.errors import InputError
from kbetui.jobs import planning
from kbetui.jobs.job import Launch
from kbetui.tui.fields import Field, Panel
from kbetui.tui.form import RANKS, Checked
from kbetui.tui.refit import SessionForm

_HELP = {
    "step": "Solve again with another time step, to find the numerical error.",
    "grid": "Solve again on a smaller grid, to find the distance from an infinite crystal.",
    "approximation": "Solve exactly if the model is small, or else with other self-energies.",
}


class CheckScreen(SessionForm):
    def columns(self) -> Iterator[list[Widget]]:
        keys = (
            Key("form", name, False, bool, _HELP[name]) for name in self._session.accuracy.unchecked
        )
        yield [Panel("Checks", *(Field(key, True) for key in keys), Field(RANKS, None))]

    def keys(self) -> Mapping[str, str]:
        return {"r F5": "check", "esc": "back", "up/down": "field", "left/right": "choose"}

    def on_mount(self) -> None:
        self.show_title(f"kbetui  measure the missing errors: {self._session.path.name}")

    def check(self) -> Checked:
        wanted = [name for name in self._session.accuracy.unchecked if self.parsed(f"form.{name}")]
        planned = planning.plan_check(self._session.path, wanted, Launch(self.parsed(RANKS.path)))
        if planned is None:
            raise InputError("choose a check")
        job, cost = planned
        return Checked(f"Takes {cost.describe()}.", job.warnings, partial(self._launch, job))
