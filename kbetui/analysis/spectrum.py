"""Spectral functions, from the sums of tr G along its subdiagonals.

A(k, w) = Im int int s(t1) s(t2) exp(i w (t1 - t2)) tr G(k; t1, t2) dt1 dt2
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from kbesolver.snapshot import GREATER, LESSER
from kbetui.common.twotime import Grid
from kbetui.config.schema import SpectrumSection
from kbetui.errors import InputError
from kbetui.extrapolation.view import ExtendedGreen

Spectrum = Literal["occupied", "empty", "total"]
SPECTRA: tuple[Spectrum, ...] = get_args(Spectrum)
_DEFAULT_SIGMA = 1000.0  # time steps, as in the paper
PROBE_CUTOFF = 4.5  # widths past which a probe pulse is dropped; it has fallen to 4e-5 there
_CUT_SHARE = 1e-3  # of its intensity, from which a probe counts as cut
WHOLE_PROBE = 3.0  # widths from the window's edge, from which on a probe is all but whole
PROBE_REACH = PROBE_CUTOFF  # its released name


def envelope(settings: SpectrumSection, grid: Grid, points: int) -> np.ndarray:
    """s(t) on the spectrum's window, which is cut to the `points` that there are."""
    if settings.t_max is not None:
        points = min(points, round((settings.t_max - grid.t_start) / grid.dt) + 1)
    if points < 2:
        raise InputError("must lie past the first time step", "spectrum.t_max")
    sigma = settings.sigma / grid.dt if settings.sigma else _DEFAULT_SIGMA
    return np.exp(-0.5 * ((np.arange(points) - points / 2) / sigma) ** 2)


def transform(lag_sums: np.ndarray, grid: Grid, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A on w_j = energy_zero - pi/dt + 2 pi j / (count dt). A large `count` interpolates."""
    lags, dt = lag_sums.shape[-1], grid.dt
    count = max(count, lags)
    terms = lag_sums * np.where(np.arange(lags) % 2, -2.0, 2.0)
    terms[..., 0] /= 2
    omega = grid.energy_zero + (2 * np.arange(count) / count - 1) * np.pi / dt
    return omega, dt**2 * count * np.fft.ifft(terms, count).imag


def transform_onto(
    grid: Grid, count: int, lag_sums: np.ndarray, own: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """A on the frequencies of `transform` for a grid, from the sums on its `own` coarser one."""
    stride = round(own.dt / grid.dt)
    spread = np.zeros((*lag_sums.shape[:-1], stride * (lag_sums.shape[-1] - 1) + 1), complex)
    spread[..., ::stride] = stride**2 * lag_sums
    omega, values = transform(spread[..., :count], grid, count)
    return omega, values * (np.abs(omega - grid.energy_zero) <= np.pi / own.dt)


def require_greater(grid: Grid) -> None:
    if not grid.has_greater:
        raise InputError("this session holds only G^<", hint="import G^R or G^> along with it")


def combine(lag_sums: np.ndarray, grid: Grid, which: Spectrum) -> np.ndarray:
    """The lag sums of the occupied, empty or total spectrum, from those of the stored kinds."""
    if which not in SPECTRA:
        raise InputError(f"the spectrum must be one of {', '.join(SPECTRA)}, not {which!r}")
    if which == "occupied":
        return lag_sums[LESSER]
    require_greater(grid)
    empty = -(lag_sums[GREATER] if len(lag_sums) > 1 else lag_sums[LESSER].conj())
    return empty if which == "empty" else lag_sums[LESSER] + empty


def relative_difference(lag_sums: np.ndarray, truth: np.ndarray, grid: Grid) -> float:
    """The relative L2 distance between two occupied spectra, over all k and w."""

    def squared_norm(sums: np.ndarray) -> float:
        _, spectrum = transform(sums[LESSER], grid)
        return float(grid.multiplicity @ (spectrum**2).sum(axis=1))

    error, norm = squared_norm(lag_sums - truth), squared_norm(truth)
    return float(np.sqrt(error / norm)) if norm else 0.0


def probe(green: ExtendedGreen, time: float, width: float) -> np.ndarray:
    """A Gaussian pulse s of unit area in s^2, from the first time up to its end."""
    if not (0 < width < np.inf):
        raise InputError(f"the probe's width must be a positive number, not {width!r}")
    grid = green.grid
    delays = (grid.times(green.points) - time) / width
    support = np.flatnonzero(np.abs(delays) < PROBE_CUTOFF)
    if not len(support):
        raise InputError(f"a probe at t = {time:g} of width {width:g} covers no time point")
    weights = np.zeros(support[-1] + 1)
    weights[support] = np.exp(-0.5 * delays[support] ** 2)
    return np.asarray(weights / np.sqrt(grid.dt * (weights**2).sum()))


def cut_probe_warning(green: ExtendedGreen, time: float, width: float) -> str:
    """A warning if the window cuts the probe, else an empty text."""
    margins = time - green.grid.t_start, green.grid.time(green.points - 1) - time
    outside = sum(math.erfc(margin / width) / 2 for margin in margins)
    if outside < _CUT_SHARE:
        return ""
    percent = float(f"{100 * outside:.2g}")
    return f"The probe is cut: {percent:g} % of it lies outside the window, so it rings."


def probed_sums(
    green: ExtendedGreen,
    kind: int,
    time: float,
    width: float,
    orbital: int | None = None,
    stored: np.ndarray | None = None,
) -> np.ndarray:
    """The lag sums at these `stored` k or at all, under the `probe`."""
    weights = probe(green, time, width)
    return green.lag_sums(kind, weights, orbital, stored)[:, : np.count_nonzero(weights)]


def photoemission(
    green: ExtendedGreen,
    time: float,
    width: float,
    count: int = 0,
    orbital: int | None = None,
    stored: np.ndarray | None = None,
    which: Spectrum = "occupied",
) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum that the probe sees at these `stored` k, or at all."""
    grid, sums = green.grid, [probed_sums(green, LESSER, time, width, orbital, stored)]
    if which != "occupied" and grid.mirrored:  # G^>_aa is the conjugate of the other orbital's G^<
        sums.append(
            probed_sums(
                green, LESSER, time, width, orbital if orbital is None else 1 - orbital, stored
            ).conj()
        )
    elif which != "occupied" and grid.has_greater:
        sums.append(probed_sums(green, GREATER, time, width, orbital, stored))
    return transform(combine(np.array(sums), grid, which), grid, count)


@dataclass(frozen=True)
class Peak:
    position: float
    height: float
    width: float  # full width at half maximum, which includes the window's resolution


def find_peaks(omega: np.ndarray, values: np.ndarray, most: int = 5) -> list[Peak]:
    """The highest peaks of a finely sampled spectrum, without the side lobes of the window.

    An end of the curve, or of a stretch between NaNs, is no peak.
    """
    inner = values[1:-1]
    places = 1 + np.flatnonzero((inner > values[:-2]) & (inner >= values[2:]) & (inner > 0))
    peaks: list[Peak] = []
    step = omega[1] - omega[0]
    for place in places[np.argsort(-values[places])][:200].tolist():
        left, height, right = values[place - 1 : place + 2]
        position = omega[place] + step * (left - right) / (2 * (left - 2 * height + right))
        lobes = sum(
            p.height * min((p.width / (2 * (position - p.position))) ** 2, 1) for p in peaks
        )
        if len(peaks) == most or height < 0.01 * np.nanmax(values):
            break
        if height > 2 * lobes:
            halves = [_half_width(side, height) for side in (values[place::-1], values[place:])]
            if found := [half for half in halves if half is not None]:  # or the curve ends first
                width = 2 * step * sum(found) / len(found)
                peaks.append(Peak(float(position), float(height), float(width)))
    return peaks


def _half_width(side: np.ndarray, height: float) -> float | None:
    below = int(np.argmax(~(side >= height / 2)))
    if below == 0 or np.isnan(side[below]):
        return None
    return float(below - (height / 2 - side[below]) / (side[below - 1] - side[below]))


def polarisation_spectrum(
    signal: np.ndarray, dt: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """|int P(t) exp(i w t) dt| for w >= 0, under a Hann window."""
    transformed = np.fft.rfft(signal * np.hanning(len(signal)), count)
    return 2 * np.pi * np.fft.rfftfreq(count, dt), dt * np.abs(transformed)
