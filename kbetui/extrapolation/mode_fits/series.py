"""HODMD of one series, for users, with a warning wherever the fit would mislead."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kbetui.config.schema import KEYS
from kbetui.config.values import argument
from kbetui.errors import InputError
from kbetui.extrapolation.mode_fits.dmd import FitOptions, fit_modes
from kbetui.extrapolation.mode_fits.modes import TINY, Modes

_LARGE_RESIDUAL = 1e-2
_GROWTH_GAIN = 3  # how much better growing modes must fit, for the growth to count as real
_NEGLIGIBLE = 1e-6  # a residual, or a mode's share of the weight


@dataclass(frozen=True)
class SeriesFit:
    """x(t) as a sum of modes exp(i frequency t - decay_rate t), the heaviest first.

    `residual` is the relative L2 error inside the window. `ambiguous` marks the frequencies that
    are known only up to a multiple of 2 pi / (d dt).
    """

    frequencies: np.ndarray
    decay_rates: np.ndarray
    weights: np.ndarray
    singular_values: np.ndarray
    moved_eigenvalues: int
    _modes: Modes
    _dt: float
    _t_start: float
    _shape: tuple[int, ...]
    residual: float
    ambiguous: np.ndarray

    def predict(self, times: ArrayLike) -> np.ndarray:
        """The model at these times, which lie on the snapshots' grid; time is the last axis."""
        steps = (np.asarray(times, float) - self._t_start) / self._dt
        if not np.allclose(steps, np.round(steps), rtol=0, atol=1e-6):
            raise InputError(f"times must be t_start plus multiples of dt = {self._dt:g}")
        values = self._modes.evaluate(np.round(steps).astype(int).ravel())
        return values.reshape(self._shape + steps.shape)


def _residual(modes: Modes, rows: np.ndarray) -> float:
    """The relative L2 residual, without the first few snapshots that stacking leaves out."""
    indices, scale = np.arange(modes.origin, rows.shape[1]), np.abs(rows).max() + TINY
    with np.errstate(all="ignore"):
        mismatch = np.linalg.norm((modes.evaluate(indices) - rows[:, indices]) / scale)
    return float(np.nan_to_num(mismatch / (np.linalg.norm(rows[:, indices] / scale) + TINY), nan=1))


def _ambiguous(modes: Modes, rows: np.ndarray, options: FitOptions) -> np.ndarray:
    if options.overlap or options.reconstruction == "blocks":
        return modes.ambiguous()
    whole = fit_modes(rows, replace(options, reconstruction="blocks"))
    return whole.ambiguous() | ~np.isclose(whole.rates(1)[0], modes.rates(1)[0], atol=1e-6)


def _doubts(fit: SeriesFit, rows: np.ndarray, options: FitOptions) -> list[str]:
    doubts = []
    if fit.moved_eigenvalues and fit.residual > _NEGLIGIBLE:
        free = _residual(fit_modes(rows, replace(options, stabilize=False)), rows)
        if _GROWTH_GAIN * free < fit.residual:
            doubts.append(
                f"the series grows, and the fit flattens that: its residual is {fit.residual:.1e}, "
                f"against {free:.1e} with stabilize=False"
            )
    if fit.residual > _LARGE_RESIDUAL:
        remedy = "another d or cutoff" if options.overlap else "a larger d, or overlap=True"
        doubts.append(f"the fit is {fit.residual:.0%} off inside its own window; try {remedy}")
    if (fit.ambiguous & (fit.weights > _NEGLIGIBLE * fit.weights.sum())).any():
        doubts.append(
            f"d = {options.order} fixes the frequencies marked in `ambiguous` only up to multiples "
            f"of {2 * np.pi / (options.order * fit._dt):.4g}; lower d, or pass overlap=True"
        )
    return doubts


def hodmd(
    snapshots: ArrayLike, dt: float, d: int = 1, *, t_start: float = 0.0, **options: Any
) -> SeriesFit:
    """Fit one series as x(t) = sum_m a_m exp(i w_m t - g_m t), by HODMD(d).

    Warns if the fit has a residual above 1 %, flattens real growth, or cannot unfold
    a frequency.

    Parameters
    ----------
    snapshots : the series, with time as its last axis.
    dt, t_start : the time step, and the time of the first snapshot.
    d : the snapshots that are stacked into one column; 1 is plain DMD.
    options : rank, cutoff, overlap, amplitudes, reconstruction and stabilize, as in the config.

    References
    ----------
    Yin, Chan, da Jornada, Qiu, Louie and Yang, arXiv:2203.14892.
    """
    names = ("rank", "cutoff", "overlap", "amplitudes", "reconstruction", "stabilize")
    if unknown := options.keys() - set(names):
        raise InputError(f"unknown option {min(unknown)!r}; choose from {', '.join(names)}")
    checked = {name: KEYS[f"extrapolation.{name}"].parse(value) for name, value in options.items()}
    dt, d = argument("dt", dt, low=1e-30), argument("d", d, int, low=1)
    t_start = argument("t_start", t_start)
    try:
        data = np.atleast_1d(np.asarray(snapshots, complex))
    except (TypeError, ValueError) as error:
        raise InputError(f"the snapshots must be an array of numbers: {error}") from None
    if not data.size:
        raise InputError("hodmd needs some snapshots")
    fit_options = FitOptions(
        d, **{name: value for name, value in checked.items() if value is not None}
    )
    rows = data.reshape(-1, data.shape[-1])
    modes = fit_modes(rows, fit_options)
    weights = modes.weights(data.shape[-1])
    order = np.argsort(-weights)
    frequencies, decay_rates = modes.rates(dt)
    fit = SeriesFit(
        frequencies[order],
        decay_rates[order],
        weights[order],
        modes.singular_values,
        modes.moved,
        modes,
        dt,
        t_start,
        data.shape[:-1],
        _residual(modes, rows),
        _ambiguous(modes, rows, fit_options)[order],
    )
    for doubt in _doubts(fit, rows, fit_options):
        warnings.warn(doubt, stacklevel=2)
    return fit
