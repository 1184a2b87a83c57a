"""G off the grid from the self-energy of the GKBA. That also gives this method its spectra.

Dyson's equation is solved by the trapezoidal rule, on a mesh around the probe. Where the mesh does
not begin with a sudden start, the self-energy is switched on slowly before the probe. In the
Boltzmann stage it is taken as `steady` around each of three times, between which G is interpolated.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from kbesolver.methods.gkba.layout import Layout, highest_frequency
from kbesolver.methods.states.collocation import density_of
from kbesolver.methods.states.start import FreeStart
from kbesolver.model import System
from kbesolver.model.gkba import MEMORY_CUTOFF, has_stationary_past, usual_fading
from kbesolver.offgrid import steady
from kbesolver.offgrid.interpolation import Interpolation
from kbesolver.offgrid.mesh import (
    BATCH_BYTES,
    SINGLE,
    as_blocks,
    as_matrix,
    felt_range,
    free_inverse,
    hermitian,
    inverted,
    lag_sums,
    on_rows,
    sandwiched,
)
from kbesolver.offgrid.states import StatesPath
from kbesolver.quadrature import interpolation
from kbesolver.stacks import adjoint, eigenstates, from_states, product

_TURN = 2.5  # radians a step of the mesh, of the integrand's highest frequency
_FROM_THE_START = 700  # the side of the matrices, up to which the mesh goes back to t = 0
_LARGEST_SIDE = 4000
_LONGEST_LEAD = 100  # steps of the mesh, for switching on
_FELT = 1e-5  # of a weight
_ROW_SECONDS, _SOLVE_SECONDS = 2e-8, 3e-10  # per entry of a row, and per side cubed
_HERMITE_NODES = math.sqrt(3) * np.array([-1, 0, 1])  # in standard deviations
_STEADY_LEAD = 2  # widths of the fading memory
_ACTING = 3 / 8  # the mean of the switching's square, and so the share of the lead that scatters
_STEP_SECONDS, _PRODUCT_SECONDS = 1e-4, 2e-9  # of a steady step; and per point, lag and n cubed


def mesh_stride(system: System, dt: float) -> int:
    """The time steps in one step of the mesh."""
    highest = highest_frequency(system, np.linalg.eigvalsh(system.frame.static_hamiltonian))
    rate = max([highest, 2 * system.strongest_coupling, *(d.waveform.rate for d in system.drives)])
    return max(int(_TURN / (rate * dt)), 1)


def _switching(count: int, lead: int) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * np.minimum(np.arange(1, count + 1) / (lead + 1), 1)) ** 2)


class Span(NamedTuple):
    """The mesh, from `first` to before `end`, and the `lead` that switches the self-energy on.

    In the Boltzmann stage it is steady, and reaches back by so many steps of `memory`.
    """

    first: int
    end: int
    lead: int
    memory: int | None = None

    @classmethod
    def of(cls, system: System, weights: np.ndarray, step: float, handover: float | None) -> Span:
        """`handover` is the time at which the Boltzmann stage begins, if it does."""
        felt = felt_range(weights, _FELT)
        lead, end = min(math.ceil(usual_fading(system) / step), _LONGEST_LEAD), felt.stop
        is_near = (end + lead) * system.orbitals <= _FROM_THE_START
        if (is_near and not system.relaxation_rates.any()) or felt.start <= lead:
            return cls(-lead, end, lead) if has_stationary_past(system) else cls(0, end, 0)
        if system.gkba and handover is not None and felt.start * step >= handover:
            width = system.gkba.width / step
            return cls(felt.start, end, round(_STEADY_LEAD * width), int(MEMORY_CUTOFF * width))
        return cls(felt.start - lead, end, lead)

    def batch(self, orbitals: int) -> int:
        """How many points are solved together."""
        count = self.end - self.first
        entries = count**2 if self.memory is None else 10 * (count + self.lead + self.memory)
        return max(int(BATCH_BYTES / 16 / entries / orbitals**2), 1)

    def seconds(self, system: System, points: int) -> float:
        """About how long the lag sums take; infinite if they are out of reach."""
        count, size = self.end - self.first, system.orbitals
        batches = math.ceil(points / self.batch(size))
        if self.memory is not None:
            step = batches * _STEP_SECONDS + _PRODUCT_SECONDS * points * self.memory * size**3
            row = 10 * _ROW_SECONDS * system.nk * self.memory * size**2
            return len(_HERMITE_NODES) * (2 * (count + self.lead) * step + batches * row)
        if (side := count * size) > _LARGEST_SIDE:
            return math.inf
        return batches * _ROW_SECONDS * system.nk * side**2 + points * _SOLVE_SECONDS * side**3


class AnsatzPath:
    """G at the points of a `path`, on a mesh that takes every `stride`-th time.

    Parameters
    ----------
    states : gives the grid's W and q at some time indices, each as (k, t, n, n).
    handover : the index at which the Boltzmann stage begins, if it does.

    Attributes
    ----------
    largest : as in `TwoTimePath`.
    """

    def __init__(
        self,
        system: System,
        start: FreeStart,
        states: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        handover: int | None,
        path: StatesPath,
        dt: float,
        stride: int,
    ) -> None:
        self._system, self._start, self._states, self._handover = system, start, states, handover
        self._path, self._dt, self._stride, self.largest = path, dt, stride, 0.0
        self._interpolate = Interpolation(system, path.kspace.points)

    def _on_the_grid(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, filled = self._states(times[times >= 0])
        if not len(before := times[times < 0]):
            return states, filled
        earlier = self._start.states_before(self._system, self._dt * before).swapaxes(0, 1)
        still = filled[:, :1].repeat(len(before), axis=1)
        return np.concatenate([earlier, states], axis=1), np.concatenate([still, filled], axis=1)

    def _self_energy(
        self, times: np.ndarray, states: np.ndarray, filled: np.ndarray, first_row: int = 0
    ) -> np.ndarray:
        """B^> and B^< as (point or 1, kind, t, a, t', b), for t >= t' from the `first_row` on."""
        from kbesolver.methods.gkba.collisions import Collisions, Lags
        from kbesolver.methods.gkba.rows import packed

        system, count, size = self._system, len(times), self._system.orbitals
        assert system.gkba is not None
        layout = Layout.of(system, self._dt)
        collisions = Collisions(system, layout.real)
        lesser = product(filled, adjoint(states))
        both = lesser, adjoint(states) - lesser
        earlier = np.stack(
            [packed(one.transpose(0, 2, 3, 1), collisions.real) for one in both], axis=2
        )
        lanes, at_once = earlier.shape[-1], layout.chunk // earlier.shape[-1]
        times = times[0] + self._stride * np.arange(earlier.shape[-3] * lanes)  # to whole blocks
        drives = system.fields(self._dt * times.clip(0))[0]
        for values in drives.interaction, drives.phonon, drives.potential:
            values[times < 0] = 0
        points = 1 if collisions.is_local else self._path.kspace.distinct
        sigma = np.zeros((points, 2, count - first_row, size, count, size), SINGLE)
        for row in range(first_row, count):
            lags = self._dt * (times[row] - times)
            weights = system.gkba.window(lags) * (lags >= 0)
            for block in np.unique(np.flatnonzero(weights) // (lanes * at_once)) * at_once:
                some = slice(lanes * block, lanes * (block + at_once))
                known = Lags(lags[some], weights[some], drives[row : row + 1], drives[some])
                given = np.ascontiguousarray(earlier[..., block : block + at_once, :, :])
                found = collisions.self_energy(states[:, row], given, known).conj().swapaxes(2, 3)
                found = found if collisions.is_local else self._interpolate(found)
                found = found[..., : count - some.start].transpose(0, 3, 1, 4, 2)
                sigma[:, :, row - first_row, :, some] = found
        sigma[:, 1] *= -1
        return sigma

    def _free(self, times: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first rho at the points, given the grid's, and the steps as (point, t, n, n)."""
        system, path, first = self._system, self._path, int(max(times[0], 0))
        state, potential = path.first_state(), system.fields(self._dt * times[:1])[0].potential[0]
        states = [
            own.states
            for own in islice(path.following(first, state, times[-1] + 1), 0, None, self._stride)
        ]
        if times[0] > 0:  # what has changed since the start is interpolated
            grid = self._start.bands(system, system.kspace)
            density = path.bands.density(potential) + self._interpolate(
                density - grid.density(potential)
            )
        else:
            density = state.density if times[0] == 0 else path.bands.density(0 * potential)
        if times[0] < 0:
            levels, bases = eigenstates(path.bands.hamiltonian(0 * potential))
            turns = np.multiply.outer(
                self._dt * times[times < 0], levels - system.frame.energy_zero
            )
            unkicked = adjoint(path.kspace.kick) @ state.states
            states = [*product(from_states(bases, np.exp(-1j * turns)), unkicked), *states]
        onto = np.array(states).swapaxes(0, 1)
        return density, product(onto, adjoint(np.roll(onto, 1, axis=1)))

    def _steady_columns(self, time: int, span: Span, lags: int) -> tuple[np.ndarray, np.ndarray]:
        """`steady.columns` at this time index."""
        assert self._handover is not None and span.memory is not None
        stride, step = self._stride, self._dt * self._stride
        first = max(time - round(_ACTING * span.lead) * stride, self._handover)
        states, filled = self._states(np.array([first, time]))
        density = density_of(states[:, 0], filled[:, 0])
        times = self._handover + stride * np.arange(span.memory + 1)  # any will do, as h is frozen
        sigma = self._self_energy(times, self._states(times)[0], filled[:, 1:], span.memory)
        density, steps = self._free(np.array([time - stride, time]), density)
        by_lag = step**2 * sigma[:, :, 0, :, ::-1].transpose(1, 0, 3, 2, 4)
        on = _switching(span.lead + 1, span.lead)
        return steady.columns(steps[:, 1], by_lag, density, on, lags)

    def _steady_lag_sums(self, weights: np.ndarray, span: Span) -> np.ndarray:
        mesh, weights = np.arange(span.first, span.end), weights[span.first : span.end]
        centre = np.average(mesh, weights=weights**2)
        spread = math.sqrt(np.average((mesh - centre) ** 2, weights=weights**2))
        nodes = np.unique((centre + spread * _HERMITE_NODES).round().clip(mesh[0], mesh[-1]))
        pairs = np.correlate(weights, weights, "full")[len(mesh) - 1 :]
        lags, sums = felt_range(pairs, _FELT).stop, np.zeros(1)
        for node, shares in zip(nodes, interpolation(nodes, mesh).T, strict=True):
            columns = self._steady_columns(int(node) * self._stride, span, lags)
            self.largest = max(self.largest, float(np.abs(columns[0]).max()))
            pairs = np.correlate(weights, shares * weights, "full")[len(mesh) - 1 :][:lags]
            retarded, filled = (pairs * one.diagonal(0, 2, 3).mT for one in columns)
            sums = sums + 1j * np.array([filled, filled - retarded])
        return sums

    def lag_sums(self, weights: np.ndarray, span: Span) -> np.ndarray:
        """As (kind, point, orbital, lag), for these weights on the mesh."""
        if span.memory is not None:
            return self._steady_lag_sums(weights, span)
        mesh, size, step = (
            np.arange(span.first, span.end),
            self._system.orbitals,
            self._dt * self._stride,
        )
        states, filled = self._on_the_grid(times := self._stride * mesh)
        sigma = self._self_energy(times, states, filled)
        densities, all_steps = self._free(times, density_of(states[:, 0], filled[:, 0]))
        on = _switching(len(mesh), span.lead)
        trapezoids = np.tri(len(mesh)) - np.eye(len(mesh)) / 2
        trapezoids[:, 0] -= 0.5
        switches, within = (
            np.outer(on, on)[:, None, :, None].astype(np.float32),
            trapezoids[:, None, :, None].astype(np.float32),
        )
        own, sums = np.arange(len(mesh)), []
        for point, steps in enumerate(all_steps):

            def averaged(matrix: np.ndarray, steps: np.ndarray = steps) -> np.ndarray:
                """The trapezoid over each step."""
                rows = step / 2 * (matrix + on_rows(steps, np.roll(matrix, size, axis=0)))
                rows[:size] = 0
                return rows

            greater, lesser = switches * sigma[point % len(sigma)]
            inverse = free_inverse(steps) + averaged(as_matrix(step * within * (greater + lesser)))
            noise = averaged(averaged(hermitian(as_matrix(lesser), size)).conj().T)
            noise[:size, :size] = densities[point]
            scales = np.linalg.inv(as_blocks(inverse, size)[own, :, own])
            retarded = inverted(
                np.tril(on_rows(scales, inverse), -1) + np.eye(len(noise), dtype=SINGLE)
            )
            filled = sandwiched(retarded, on_rows(scales, on_rows(scales, noise).conj().T))
            self.largest = max(self.largest, float(np.abs(retarded).max()))
            sums.append(
                lag_sums(
                    retarded, filled, weights[mesh.clip(0)] * (mesh >= 0), min(len(mesh), span.end)
                )
            )
        return np.array(sums).swapaxes(0, 1)
