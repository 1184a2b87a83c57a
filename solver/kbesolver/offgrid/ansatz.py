"""G off the grid from the self-energy of the GKBA. That also gives this method its spectra.

Dyson's equation is solved by the trapezoidal rule, on a mesh around the probe. Where the mesh does
not begin with a sudden start, the self-energy is switched on slowly before the probe.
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
from kbesolver.model.gkba import has_stationary_past, usual_fading
from kbesolver.model.starting_bands import StartingBands
from kbesolver.offgrid.interpolation import Interpolation
from kbesolver.offgrid.mesh import (
    BATCH_BYTES,
    SINGLE,
    as_blocks,
    as_matrix,
    free_inverse,
    hermitian,
    inverted,
    lag_sums,
    on_rows,
    sandwiched,
)
from kbesolver.offgrid.states import StatesPath
from kbesolver.stacks import adjoint, eigenstates, from_states, product

_TURN = 2.5  # radians a step of the mesh, of the integrand's highest frequency
_FROM_THE_START = 700  # the side of the matrices, up to which the mesh goes back to t = 0
LARGEST_SIDE = 4000
_LONGEST_LEAD = 100  # steps of the mesh, for switching on
_FELT = 1e-5  # of a weight
_ROW_SECONDS, _SOLVE_SECONDS = 2e-8, 3e-10  # per entry of a row, and per side cubed


def mesh_stride(system: System, dt: float) -> int:
    """The time steps in one step of the mesh."""
    highest = highest_frequency(system, np.linalg.eigvalsh(system.frame.static_hamiltonian))
    rate = max([highest, 2 * system.strongest_coupling, *(d.waveform.rate for d in system.drives)])
    return max(int(_TURN / (rate * dt)), 1)


class Span(NamedTuple):
    """The mesh, from `first` to before `end`. The self-energy is fully on from `lead` steps on."""

    first: int
    end: int
    lead: int

    @classmethod
    def of(cls, system: System, weights: np.ndarray, step: float) -> Span:
        felt = np.flatnonzero(weights > _FELT * weights.max())
        lead, end = min(math.ceil(usual_fading(system) / step), _LONGEST_LEAD), int(felt[-1]) + 1
        is_near = (
            end + lead
        ) * system.orbitals <= _FROM_THE_START and not system.relaxation_rates.any()
        if not (is_near or felt[0] <= lead):
            return cls(int(felt[0]) - lead, end, lead)
        return cls(-lead, end, lead) if has_stationary_past(system) else cls(0, end, 0)

    def side(self, orbitals: int) -> int:
        return (self.end - self.first) * orbitals

    def batch(self, orbitals: int) -> int:
        """How many points are solved together."""
        return max(int(BATCH_BYTES / 16 / self.side(orbitals) ** 2), 1)

    def seconds(self, system: System, points: int) -> float:
        side, batches = self.side(system.orbitals), math.ceil(points / self.batch(system.orbitals))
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

    def _self_energy(self, times: np.ndarray, states: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """B^> and B^< as (point or 1, kind, t, a, t', b), for t >= t'."""
        from kbesolver.methods.gkba.collisions import Collisions, Lags
        from kbesolver.methods.gkba.rows import packed

        system, count, size = self._system, len(times), self._system.orbitals
        assert system.gkba is not None
        layout = Layout.of(system, self._dt)
        collisions = Collisions(system, layout.real)
        is_steady = self._handover is not None and times[0] >= self._handover
        if is_steady:  # the occupations then change far more slowly than S decays
            filled = filled[:, count // 2, None]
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
        sigma = np.zeros(
            (1 if collisions.is_local else self._path.kspace.distinct, 2, count, size, count, size),
            SINGLE,
        )
        for row in range(count - 1 if is_steady else 0, count):
            lags = self._dt * (times[row] - times)
            weights = system.gkba.window(lags) * (lags >= 0)
            for block in np.unique(np.flatnonzero(weights) // (lanes * at_once)) * at_once:
                some = slice(lanes * block, lanes * (block + at_once))
                known = Lags(lags[some], weights[some], drives[row : row + 1], drives[some])
                given = np.ascontiguousarray(earlier[..., block : block + at_once, :, :])
                found = collisions.self_energy(states[:, row], given, known).conj().swapaxes(2, 3)
                found = found if collisions.is_local else self._interpolate(found)
                sigma[:, :, row, :, some] = found[..., : count - some.start].transpose(
                    0, 3, 1, 4, 2
                )
        for row in range(count - 1) if is_steady else ():
            sigma[:, :, row, :, : row + 1] = sigma[:, :, -1, :, count - 1 - row :]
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
            grid = StartingBands(system, self._start.density, self._start.mu, system.kspace)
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

    def lag_sums(self, weights: np.ndarray, span: Span) -> np.ndarray:
        """As (kind, point, orbital, lag), for these weights on the mesh."""
        mesh, size, step = (
            np.arange(span.first, span.end),
            self._system.orbitals,
            self._dt * self._stride,
        )
        states, filled = self._on_the_grid(times := self._stride * mesh)
        sigma = self._self_energy(times, states, filled)
        densities, all_steps = self._free(times, density_of(states[:, 0], filled[:, 0]))
        on = np.sin(np.pi / 2 * np.minimum((mesh - span.first + 1) / (span.lead + 1), 1)) ** 2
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
