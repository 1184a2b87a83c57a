"""The models that an earlier release solved wrongly. Their sessions say so, and are solved anew."""

import numpy as np

from kbesolver import System

_SUDDEN = 1e-2  # of the peak of a vector potential, if it begins at that value


def _fault_of_format_3(system: System) -> str | None:
    lattice, peak = system.lattice, np.abs(system.peak_fields.potential).max(initial=0)
    if system.has_bath_current:
        return "gave a bath's matrix no Peierls phase and no share of the current"
    if peak and lattice.inner_spans[system.peak_fields.dipole[0] != 0].any():
        return "gave a drive's matrix no Peierls phase"
    plain = any(d.coupling == "peierls" and d.polarisation is None for d in system.drives)
    sudden = np.abs(system.jump.potential).max(initial=0) > _SUDDEN * peak
    if lattice.dipoles and (plain or sudden):
        return "did not couple this vector potential to lattice.dipoles"
    finds_mu = system.thermal and lattice.has_holes and system.start.filling is not None
    if finds_mu and system.interaction.keep_bands:
        return "kept the bands of another filling"
    met_again = np.abs(system.kspace.mean_field.met_again[1:]) > 0.5
    if lattice.has_holes and system.couplings_by_cell[1:][met_again].diagonal(0, 1, 2).any():
        return "told the spins apart where V joins an orbital to its own image"
    return None


def correction_warnings(system: System, format_version: int) -> list[str]:
    """For a window of this system that was written in this format."""
    if format_version > 3 or not (fault := _fault_of_format_3(system)):
        return []
    return [f"The release that solved this {fault}. Its results are wrong, so run it again."]
