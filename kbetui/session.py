"""A saved run, opened for reading."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from kbesolver.observables import Observables
from kbetui.analysis import spectrum as spectra
from kbetui.analysis.report import Report
from kbetui.analysis.result import Result
from kbetui.common.twotime import GREATER, KINDS, LESSER, flip
from kbetui.config.schema import Config
from kbetui.errors import InputError, KbetuiError
from kbetui.events import Event, decode
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.green import StoredGreen
from kbetui.storage.hdf import open_readonly, read, read_json
from kbetui.storage.layout import FORMAT, FORMAT_VERSION
from kbetui.storage.results import read_models, read_report, read_result


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what a damaged file raises into a message."""
    try:
        yield
    except KbetuiError:
        raise
    except (KeyError, ValueError, TypeError, OSError, RuntimeError, IndexError) as error:
        raise InputError(f"{path}: the session file is damaged: {error}") from None


class Session:
    """Use `open_session`. Arrays have one entry per momentum, in the order of `momenta`."""

    def __init__(self, path: Path, fit: int | None = None) -> None:
        self.path, self.file = path, open_readonly(path)
        try:
            with reading(path):
                self._read_header(fit)
        except BaseException:
            self.close()
            raise

    def _read_header(self, fit: int | None) -> None:
        attributes = self.file.attrs
        if str(attributes.get("format")) != FORMAT:
            raise InputError(
                f"{self.path}: not a kbetui session; `kbetui import` reads other HDF5 files"
            )
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: written by a newer kbetui (format {attributes['format_version']}; "
                f"this one reads up to {FORMAT_VERSION}); upgrade kbetui"
            )
        self.status = str(attributes["status"])
        self.source: str | None = attributes.get("source")
        """What was imported; None if the solver made this session."""
        self.solved = StoredGreen(self.file["green"])
        self.grid = self.solved.grid
        self.fits = len(self.file.get("results", ()))
        if fit is not None and not 1 <= fit <= self.fits:
            raise InputError(f"{self.path} has {self.fits} fits, so there is no fit {fit}")
        self.fit = fit or self.fits
        """The fit on show, counted from 1; 0 if there is none."""
        self.result: Result | None = (
            read_result(self.file[f"results/{self.fit}"]) if self.fit else None
        )
        self.config = Config().updated(read_json(self.file["config"]))
        if self.result and self.fit < self.fits:
            self.config = self.result.config

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.file.close()

    @cached_property
    def extended(self) -> ExtendedGreen:
        with reading(self.path):
            models = read_models(self.file[f"results/{self.fit}"]) if self.fit else []
        return ExtendedGreen(self.solved, models, self.result.points if self.result else 0)

    @cached_property
    def reference(self) -> ExtendedGreen | None:
        """The full solve that `extrapolation.reference` asks for, if it covers the window."""
        if "reference" not in self.file or self.file["reference"].attrs["points"] < self.points:
            return None
        return ExtendedGreen(StoredGreen(self.file["reference"]))

    @property
    def dt(self) -> float:
        return self.grid.dt

    @property
    def solved_points(self) -> int:
        return self.solved.points

    @property
    def points(self) -> int:
        return max(self.solved.points, self.result.points if self.result else 0)

    @property
    def times(self) -> np.ndarray:
        return self.grid.times(self.points)

    @cached_property
    def momenta(self) -> np.ndarray:
        """k of each momentum index; for imported data, the indices themselves."""
        stored = self.file["green"].get("momenta")
        return np.arange(len(self.grid.unfolding), dtype=float) if stored is None else read(stored)

    @property
    def report(self) -> Report | None:
        return self.result.report if self.result and self.points > self.solved_points else None

    @property
    def error_estimate(self) -> float | None:
        """The estimated relative L2 error of G; None if nothing was extrapolated."""
        return self.report.estimate.overall if self.report else None

    def reports(self) -> list[Report | None]:
        return [read_report(self.file[f"results/{fit}"]) for fit in range(1, self.fits + 1)]

    @cached_property
    def events(self) -> list[Event]:
        with reading(self.path):
            return [event for line in read(self.file["events"]) if (event := decode(line))]

    @cached_property
    def observables(self) -> Observables | None:
        """Occupations and energy on the solved window; imported data has none."""
        stored = self.file["green"].get("observables")
        return stored and Observables(**{name: read(values) for name, values in stored.items()})

    def _unfolded(self, values: np.ndarray) -> np.ndarray:
        return values[list(self.grid.unfolding)]

    def green(self, component: str, i: int, j: int) -> np.ndarray:
        """G(t_i, t_j) as (nk, n, n), for "lesser", "greater" or "retarded"; G^R(t, t) = -i."""
        if component not in (*KINDS, "retarded"):
            raise InputError(
                f"the component must be lesser, greater or retarded, not {component!r}"
            )
        if not self.file:
            raise InputError(f"{self.path}: the session is closed")
        i, j = operator.index(i), operator.index(j)
        if not (0 <= i < self.points and 0 <= j < self.points):
            raise IndexError(f"time indices run from 0 to {self.points - 1}, not ({i}, {j})")
        if component == "retarded":
            return (self.green("greater", i, j) - self.green("lesser", i, j)) * (i >= j)
        kind = KINDS.index(component)
        if kind == GREATER:
            spectra.require_greater(self.grid)
        start, lag = np.array([min(i, j)]), np.array([abs(i - j)])
        with reading(self.path):
            ks = range(self.grid.distinct)
            values = np.stack([self.extended.lines(kind, k, start, lag)[0, 0] for k in ks])
        return self._unfolded(values if i >= j else flip(values))

    @cached_property
    def density(self) -> np.ndarray:
        """rho = -i G^<(t, t) on the whole window, as (t, nk, n, n)."""
        return -1j * self.extended.diagonal(LESSER)[:, list(self.grid.unfolding)]

    def _compute_lag_sums(self, config: Config) -> np.ndarray:
        weights = spectra.envelope(config.spectrum, self.grid, self.points)
        return np.stack([self.extended.lag_sums(kind, weights) for kind in range(self.grid.kinds)])

    @cached_property
    def lag_sums(self) -> np.ndarray:
        if self.result and self.result.solved_points == self.solved_points:
            return self.result.lag_sums
        return self._compute_lag_sums(self.config)

    def spectrum(
        self, which: str = "occupied", t_max: float | None = None, sigma: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """omega, and A(k, omega) as (nk, len(omega)): "occupied", "empty" or "total".

        `t_max` and `sigma` replace the config's window, at the cost of a new sum over G.
        """
        given = {"spectrum.t_max": t_max, "spectrum.sigma": sigma}
        changes = {key: value for key, value in given.items() if value is not None}
        sums = self._compute_lag_sums(self.config.updated(changes)) if changes else self.lag_sums
        omega, values = spectra.transform(spectra.combine(sums, self.grid, which), self.dt)
        return omega, self._unfolded(values)

    def photoemission(self, time: float, width: float) -> tuple[np.ndarray, np.ndarray]:
        """As `spectrum`, for a Gaussian probe of this width centred on `time`."""
        omega, values = spectra.photoemission(self.extended, time, width, count=1024)
        return omega, self._unfolded(values)


def open_session(path: str | os.PathLike[str], fit: int | None = None) -> Session:
    """Open a session file. `fit` counts from 1, and is the latest by default."""
    return Session(Path(path), fit)
