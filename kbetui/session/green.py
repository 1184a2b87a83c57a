"""The Green's functions and the density matrix of a saved run."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Literal

import numpy as np
import psutil
from numpy.typing import ArrayLike

from kbesolver.observables import Densities, Observables, time_blocks
from kbesolver.snapshot import GREATER, LESSER
from kbesolver.stacks import flip
from kbetui.analysis import spectrum as spectra
from kbetui.common import wording
from kbetui.common.twotime import KINDS
from kbetui.config.values import argument
from kbetui.errors import InputError
from kbetui.session.saved_run import SavedRun
from kbetui.storage.reader import reading
from kbetui.storage.triangle import StoredTriangle

_COPIES = 4  # of a block of G, while it is put together
Indices = int | slice | ArrayLike


def _indices(name: str, given: Indices, count: int, what: str) -> np.ndarray:
    """As an array, which for a single one has no axis."""
    if isinstance(given, slice):
        try:
            return np.arange(count)[given]
        except (TypeError, ValueError) as error:
            raise InputError(str(error), name) from None
    if not isinstance(given, Sequence | np.ndarray) or isinstance(given, str):
        given = argument(name, given, int)
    values = np.array(given, object if isinstance(given, int) else None)
    if values.ndim > 1 or (values.size and values.ndim and values.dtype.kind not in "iu"):
        raise InputError("must be a whole number, a slice, or a list of whole numbers", name)
    if (outside := values[(values < 0) | (values >= count)]).size:
        raise IndexError(f"{what} indices run from 0 to {count - 1}, not {name} = {outside[0]}")
    return values.astype(int)


class GreenOfRun(SavedRun):
    def index_of(self, time: float | str) -> int:
        """The index of the nearest of the `times`. With units, it takes text such as "50 fs"."""
        index = round((self.time_of(time) - self.grid.t_start) / self.dt)
        if not 0 <= index < self.points:
            raise InputError(f"{time!r} lies outside the session's window", "time")
        return index

    def green(
        self,
        component: Literal["lesser", "greater", "retarded"],
        i: Indices,
        j: Indices,
        k: Indices = slice(None),
    ) -> np.ndarray:
        """G(t_i, t_j) as (i, j, k, n, n): solved where it was solved, else extrapolated.

            G^<_ab(t, t') = i <b+(t') a(t)>,   G^>_ab(t, t') = -i <a(t) b+(t')>,
            G^R = G^> - G^< for t >= t', so that G^R(t, t) = -i.

        Parameters
        ----------
        component : which of the three.
        i, j, k : indices from 0 of the two times, in either order, and of the `momenta`. A slice
            or a list gives an axis, and a single number gives none.
        """
        if component not in (*KINDS, "retarded"):
            raise InputError(
                f"the component must be lesser, greater or retarded, not {component!r}"
            )
        if not self.stored.is_open:
            raise InputError(f"{self.path}: the session is closed")
        if component != "lesser":
            spectra.require_greater(self.grid)
        unfolding, size = np.array(self.grid.unfolding), self.grid.orbitals
        asked = [_indices(name, own, self.points, "time") for name, own in (("i", i), ("j", j))]
        asked.append(unfolding[_indices("k", k, len(unfolding), "momentum")])
        shape = *(length for own in asked for length in own.shape), size, size
        if (needed := 16 * math.prod(shape)) > psutil.virtual_memory().available / _COPIES:
            text = f"this part of G takes {wording.size(needed)}, which is too much for the RAM"
            raise InputError(text, hint="take fewer times, or some k")
        if not needed:
            return np.zeros(shape, complex)
        found = [np.unique(np.ravel(own), return_inverse=True) for own in asked]
        (first, second, stored), places = zip(*found, strict=True)
        with reading(self.path):
            block = partial(self.extended.block, stored=stored, later=first, earlier=second)
            if component == "retarded":
                values = block(GREATER) - block(LESSER)
            else:
                values, above = block(KINDS.index(component)), np.less.outer(first, second)
                if above.any():
                    mirrored = block(KINDS.index(component), later=second, earlier=first)
                    values[above] = flip(mirrored.swapaxes(0, 1)[above])
        return np.asarray(values[np.ix_(*places)].reshape(shape))

    @property
    def _stored_density(self) -> Densities:
        return self.extended.density

    @property
    def _seen_between_states(self) -> Observables | None:
        """What the solver has measured at every step, if it has not kept every state."""
        return self.observables if self.solved.is_sparse else None

    @cached_property
    def shown_times(self) -> np.ndarray:
        """The indices of the times at which rho is quick to read: all, unless the run was long."""
        return self.solved.shown_times if self.solved.is_sparse else np.arange(self.points)

    def at_all_times(self, values: np.ndarray) -> np.ndarray:
        """Straight lines between real values at the `shown_times`, given as (t, column)."""
        times = np.arange(self.points)
        return np.transpose([np.interp(times, self.shown_times, column) for column in values.T])

    def _of_density(
        self, function: Callable[[np.ndarray], np.ndarray], times: np.ndarray | None = None
    ) -> np.ndarray:
        """The values of a function of rho as (t, stored k, n, n), at these time indices or all."""
        density = self._stored_density if times is None else self.extended.density_on(times)
        blocks = time_blocks(density.shape[0], math.prod(density.shape[1:]))
        return np.concatenate([function(density[some]) for some in blocks])

    @cached_property
    def mean_density(self) -> np.ndarray:
        """The mean of `density` over all k, as (t, n, n)."""
        if (seen := self._seen_between_states) and seen.mean_density.size:
            return seen.mean_density
        weights = self.grid.multiplicity / len(self.grid.unfolding)
        return self._of_density(lambda rho: np.tensordot(weights, rho, (0, 1)))

    def density_at(self, momenta: Sequence[int] | np.ndarray) -> np.ndarray:
        """`density[:, momenta]`, without the others. `momenta` are indices of k."""
        unfolding = np.array(self.grid.unfolding)
        try:
            stored = unfolding[momenta]
        except IndexError:
            raise InputError(f"must be indices of k, below {len(unfolding)}", "momenta") from None
        return self.extended.density_at(stored)

    @cached_property
    def density(self) -> np.ndarray:
        """rho = -i G^<(t, t) on the whole window, as (t, nk, n, n)."""
        return self._of_density(lambda rho: rho[:, self.grid.unfolding])

    def phonon_green(self, component: Literal["lesser", "greater"], i: int, j: int) -> np.ndarray:
        """D(t_i, t_j) = -i <T dX dX> of each dynamic phonon, as (mode,), where it is remembered."""
        if not self._require_system().modes:
            raise InputError(f"{self.path} has no dynamic phonon")
        if component not in KINDS:
            raise InputError(f"the component must be lesser or greater, not {component!r}")
        first, last = self.solved.horizon, self.solved_points - 1
        earlier, later = sorted((argument("i", i, int), argument("j", j, int)))
        if not first <= earlier <= later <= last:
            raise IndexError(f"D is kept at the time indices {first} to {last}, not ({i}, {j})")
        place = np.array([earlier - first]), np.array([later - earlier])
        with reading(self.path):
            stored = StoredTriangle(self.solved.group["phonons"])
            channels = (
                stored.channel(KINDS.index(component), m) for m in range(stored.grid.distinct)
            )
            values = np.array([channel.lines(*place)[0, 0] for channel in channels])
        return (values if i >= j else flip(values))[:, 0, 0]
