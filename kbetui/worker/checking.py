"""Measuring a window's errors in one way: change a setting, solve again, and compare."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kbesolver import DivergenceError, EquilibriumError
from kbesolver.calibration import COARSER, ESTIMATOR_OFF, FINER, LINEAR_BELOW
from kbetui.analysis.checks import occupation_excess
from kbetui.analysis.doubts import start_error
from kbetui.analysis.measured_error import MeasuredError
from kbetui.analysis.physical_errors import APPROXIMATION
from kbetui.config.problem import (
    memory_tolerance,
    needed_checks,
    system_of,
    warned_error,
    with_handover,
)
from kbetui.config.schema import Check
from kbetui.config.time_step import unresolved_angle
from kbetui.events import Notice
from kbetui.jobs.reruns import STRIDE, Rerun, approximation_reruns, grid_rerun, step_rerun
from kbetui.session import Session
from kbetui.session.distance import Differing, distance
from kbetui.storage.layout import RERUN
from kbetui.storage.reader import SessionFile
from kbetui.worker.window import SolvedWindow

_OF_THE_START = "occupations", "density", "bands", "energy", "double_occupancy"


def _at_least(error: MeasuredError, share: float, names: Iterable[str] = ()) -> MeasuredError:
    """No less than this share of G, and than this value in these series, or else in all."""
    series = dict(error.series)
    for name in series.keys() & (names or series):
        series[name] = series[name]._replace(values=np.maximum(np.abs(series[name].values), share))
    return replace(error, green=np.maximum(error.green, share), series=series) if share else error


class _Checker:
    """Every method is collective. In place of a rerun, None stands for the run itself."""

    def __init__(self, window: SolvedWindow) -> None:
        self._window, self._green = window, window.writer.green()
        self._config = with_handover(window.config, self._green.handover)
        self._points, self._dt = self._green.points, self._green.grid.dt

    def _solved(self, rerun: Rerun, purpose: str, with_background: bool = True) -> Rerun:
        self._window.solve_rerun(RERUN + rerun.label, rerun, purpose, with_background)
        return rerun

    def _distance(
        self, first: Rerun | None, second: Rerun | None, differing: Differing = "numerics"
    ) -> MeasuredError:
        def opened(one: Rerun | None, file: SessionFile) -> Session:
            name, config = (RERUN + one.label, one.config) if one else ("green", self._config)
            return Session.of_solve(self._window.writer.holding(name) or file, name, config)

        def compare(file: SessionFile) -> MeasuredError:
            ours, theirs = opened(first, file), opened(second, file)
            stride = 1 if ours.dt == theirs.dt == self._dt else STRIDE
            return distance(
                (ours, theirs),
                differing,
                self._dt,
                second.points if differing == "ansatz" and second else self._points,
                stride,
            )

        found: Any = self._window.writer.ask(compare, None)
        return replace(found, label=second.label if second else "")

    def _step_rerun(self, ratio: float, scales_compression: bool = True) -> Rerun:
        history = self._green.compression, self._green.cuts, scales_compression
        return self._solved(
            step_rerun(self._config, self._points, ratio, *history), "checking the step"
        )

    def _told_apart(
        self, rerun: Rerun, ratio: float, apart: MeasuredError
    ) -> dict[str, MeasuredError]:
        """The parts of the distance from a rerun. It takes a second one only where that matters."""
        config, points, step = self._config, self._points, apart.scaled(rerun.factor)
        if self._green.cuts:
            estimate = self._green.memory_errors.overall(points)
            bound = min(whole := apart.overall(points), ESTIMATOR_OFF * estimate)
            allowed = memory_tolerance(config) or config.solver.tolerance
            if bound <= 2 * step.overall(points):  # then it cannot triple the total
                return {"step": step}
            if bound <= max(allowed, COARSER * estimate) and step.overall(points) <= allowed:
                return {"step": step, "memory": apart.scaled(bound / whole)}
            longer = self._step_rerun(1)
            step = self._distance(longer, rerun).scaled(rerun.factor)
            return {"step": step, "memory": self._distance(None, longer)}
        if not self._green.compression or step.overall(points) <= warned_error(config):
            return {"step": step}
        alone = self._step_rerun(ratio, scales_compression=False)
        pairs = {"step": (None, alone), "compression": (alone, rerun)}
        return {part: self._distance(*pair).scaled(rerun.factor) for part, pair in pairs.items()}

    def _numerics(self) -> dict[str, MeasuredError]:
        linear_below = max(LINEAR_BELOW, self._green.memory_errors.overall(self._points))
        for ratio in COARSER, FINER:
            with suppress(DivergenceError):
                rerun = self._step_rerun(ratio)
                apart = self._distance(None, rerun)
                if ratio == FINER or rerun.factor * apart.green.max() < linear_below:
                    return self._told_apart(rerun, ratio, apart)
        # A solution that a finer step cannot follow is wholly wrong.
        return {"step": _at_least(self._distance(None, None), 1)}

    def step(self) -> dict[str, MeasuredError]:
        found, system = self._numerics(), system_of(self._config)
        unseen = unresolved_angle(system, self._dt, self._points * self._dt)
        unphysical = (
            system.scatters
            and not system.gkba
            and self._window.writer.ask(
                lambda file: occupation_excess(file.green().extended().density[:]), 0.0
            )
        )
        step = replace(_at_least(found["step"], min(unseen, 1)), unphysical=float(unphysical))
        return found | {"step": step}

    def _of_physics(
        self, rerun: Rerun, differing: Differing, first: Rerun | None = None
    ) -> MeasuredError | None:
        check = "grid" if differing == "grid" else "approximation"
        try:
            for one in filter(None, (first, rerun)):
                self._solved(
                    one, f"checking the {check}: {one.label}", with_background=check == "grid"
                )
        except (DivergenceError, EquilibriumError) as error:
            self._window.reporter.emit(Notice(f"with {rerun.label}, {error}", "warning"))
            return None
        return self._distance(first, rerun, differing)

    def grid(self) -> dict[str, MeasuredError]:
        found = self._of_physics(grid_rerun(self._config, self._points), "grid")
        unseen = 2 * start_error(system_of(self._config))  # as G^< and G^> both change by it
        return {"grid": _at_least(found, unseen, _OF_THE_START)} if found else {}

    def approximation(self) -> dict[str, MeasuredError]:
        reruns = approximation_reruns(self._config, self._points)
        if not reruns:
            text = "the approximation stays unchecked, as nothing else solves this model"
            self._window.reporter.emit(Notice(text, "warning"))
        if reruns and system_of(self._config).gkba:
            found = [self._of_physics(reruns.pop(), "ansatz", *reruns)]
        else:
            found = [self._of_physics(rerun, "approximation") for rerun in reruns]
        return {APPROXIMATION + one.label: one for one in found if one}


def check(window: SolvedWindow, checks: Iterable[Check]) -> None:
    """Make those of these checks that the saved window lacks and needs. Collective."""
    for name in needed_checks(window.config, checks):
        if not any(part.startswith(name) for part in window.measured_errors()):
            window.reporter.enter("check")
            window.keep(getattr(_Checker(window), name)())


def step_error(window: SolvedWindow) -> MeasuredError:
    """That of the saved window. It is measured unless that is done. Collective."""
    window.solve_background()
    check(window, ["step"])
    return window.measured_errors()["step"]
