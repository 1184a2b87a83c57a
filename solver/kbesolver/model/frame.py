"""The rotating frame in which a system is solved, and whether G^< alone is enough in it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.model.checks import cached_array, read_only
from kbesolver.model.drives import Fields
from kbesolver.model.symmetry import SAME

if TYPE_CHECKING:
    from kbesolver.model.system import System


class Frame:
    """None of it changes a result, only the cost of one.

    Attributes
    ----------
    step_fields : the drives that are constant, as at one time.
    energy_zero : E in the G(t, t') exp(i E (t - t')) that is solved; 0 unless that saves work.
    static_hamiltonian : the part of h - E that a time step takes exactly, as (k, n, n). It has the
        bare h, the constant drives, and the diagonal of the mean field at t = 0+.
    """

    def __init__(self, system: System) -> None:
        self._system, self._kspace = system, system.kspace
        self._hartree = self._kspace.hartree(self._kspace.initial_density)
        self.step_fields = system.fields_for([drive.waveform.constant for drive in system.drives])
        self._settled = self._with_hartree(self.step_fields, 0)
        self.energy_zero = self._middle() if system.recentre else 0.0
        shift = self.energy_zero * np.eye(system.orbitals)
        self.static_hamiltonian = read_only(self._settled - shift)

    def _with_hartree(self, fields: Fields, index: int) -> np.ndarray:
        hartree = (1 + fields.interaction[index]) * self._hartree
        return np.asarray(self._kspace.driven(fields, index) + hartree)

    def _middle(self) -> float:
        system = self._system
        if system.mirrors_freely and self._mirror_energy is not None:
            return self._mirror_energy
        levels = np.linalg.eigvalsh(self._settled)
        middle = float(levels.max() + levels.min()) / 2
        allowed = all(term.allows_shift for term in system.terms) and not system.lattice.has_holes
        return middle if allowed and abs(middle) > np.ptp(levels) / 4 + 1e-9 else 0.0

    def external_field(self, fields: Fields, index: int) -> np.ndarray:
        """What the driven h has beyond `static_hamiltonian` and `energy_zero`."""
        return np.asarray(self._kspace.driven(fields, index) - self._settled)

    @cached_array
    def reached_levels(self) -> np.ndarray:
        """Those of the `static_hamiltonian`, and those that it has at the drives' peaks."""
        driven = self._with_hartree(self._system.peak_fields, 0) - self._settled
        return np.linalg.eigvalsh([self.static_hamiltonian, self.static_hamiltonian + driven])

    @cached_property
    def _mirror_energy(self) -> float | None:
        """Half the trace of h, if G^> is the mirror image of G^< about that energy."""
        system, interaction, lattice = self._system, self._system.interaction, self._system.lattice
        plain = interaction.self_energy in ("none", "hartree-fock", "second-born")
        if system.thermal or system.terms or interaction.between_cells or not plain:
            return None
        if (
            lattice.spinors
            or system.gkba
            or interaction.local
            or not (system.symmetries and lattice.orbitals == 2)
        ):
            return None
        if not self._kspace.is_even and (lattice.momenta[0].any() or not system.mirrors_freely):
            return None
        samples = np.array([self._with_hartree(system.generic_fields, index) for index in range(3)])
        allowed, traces = SAME * np.abs(samples).max(), samples.trace(0, 2, 3).real
        like_orbitals = np.ptp(system.couplings.diagonal()) <= allowed
        like_orbitals &= not system.hartree_excess.any()
        one_particle = np.abs(self._kspace.initial_density.trace(0, 1, 2) - 1).max() < SAME
        if np.ptp(traces) > allowed or not (like_orbitals and one_particle):
            return None
        return float(traces.mean() / 2) if np.abs(traces).max() > allowed else 0.0

    @cached_property
    def kinds(self) -> int:
        """1 if G^> = sigma_y conj(G^<) sigma_y, so that G^< is enough; else 2.

        That holds for two like orbitals with one particle between them, and an h that is traceless
        about `energy_zero`. S then needs G(-R), which a shifted grid has only if G(-k) = G(k).
        """
        middle, scale = self._mirror_energy, np.abs(self._settled).max()
        return 1 if middle is not None and abs(middle - self.energy_zero) <= SAME * scale else 2
