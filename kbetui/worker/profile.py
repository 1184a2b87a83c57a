"""The few occupations that a live run shows of each step."""

import math
from typing import Literal

import numpy as np

from kbetui.analysis.bands import orbitals_as_bands, projected
from kbetui.charts.momenta import along_path
from kbetui.config.problem import grid_of, system_of
from kbetui.config.schema import Config

_MOST_POINTS = 32  # of a profile, which every event of a step carries


class Profile:
    """The mean of the upper half of the bands along the usual path, or a cluster's sites."""

    def __init__(self, config: Config) -> None:
        system = system_of(config)
        self.across: Literal["k", "site"] = "k" if system.has_momenta else "site"
        axis = along_path(system.lattice)
        kept = np.arange(0, len(axis.x), math.ceil(len(axis.x) / _MOST_POINTS))
        self._momenta = system.kspace.unfolding[axis.indices[kept]]
        self._system = system
        self._orbitals = orbitals_as_bands(system, system.kspace.initial_density)
        x = axis.x[kept]
        names = [(np.abs(x - at).argmin(), name) for at, name in axis.names if at < x[-1] + 1e-9]
        chosen = enumerate(grid_of(config).orbital_names) if self.across == "site" else names
        self.places = {str(position): name for position, name in chosen}

    def of(self, density: np.ndarray) -> list[float]:
        """The profile's occupations, from rho at the distinct k."""
        system, rho = self._system, density[self._momenta]
        if self.across == "site":
            values = system.lattice.charges * (rho[0] - system.lattice.holes).diagonal()
        elif self._orbitals is None:
            values = projected(system.kspace.bare[self._momenta], rho)[
                :, system.orbitals // 2 :
            ].mean(1)
        else:
            values = rho.diagonal(0, 1, 2)[:, self._orbitals[system.orbitals // 2 :]].mean(1)
        return [float(f"{value:.4g}") for value in values.real.round(12)]
