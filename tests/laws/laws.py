"""What every model obeys. No law needs a reference.

A law takes a config, may first strip it of what the law has no meaning for, and returns by name
the arrays that must vanish.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

import in_process
import kbetui
from kbetui.charts import preview
from kbetui.charts.film import Film, frame_times
from kbetui.charts.look import Look
from kbetui.charts.offer import first_look, first_view, in_overview, offered
from kbetui.charts.terminal import render
from kbetui.config.problem import system_of
from kbetui.config.schema import Config
from laws import notations, rewriting, traits
from laws.models import always, element, has_spin
from laws.results import OF_CELLS, OF_MODES, OF_ORBITALS, of_session, solve, solve_afresh
from laws.rewriting import changed, without_baths, without_drives, without_pair_fields
from laws.traits import dimensions, indices, is_gkba, is_nambu, is_thermal, sites

SAME_STEPS = 1e-7  # both sides take the same steps, so only a start's convergence parts them
STEP_ERROR = 2e-6  # a larger violation must shrink with the step, at the scheme's order
_OFF_GRID = 2e-3  # of a peak; the mesh has long steps
_MOST_INDICES = 12  # of the G of a supercell
_FAINT_SEED, _NEARLY_EMPTY = 1e-3, 1e-3
_MOST_CHECKED, _MOST_EXACT = 8, 24  # spin orbitals
_NEW_ORDER = 1e-3
_ANGLES = np.array([0.7, -1.9, 2.6])
_SIGNS_APART = 0.7 + np.array([0, np.pi, 0])  # Kanamori's pair hopping allows no other phases
_NO_DIPOLES = dict.fromkeys(("dipoles", "spin_dipoles"))
_VECTOR = np.array([0.43, -0.31, 0.22])


class Law(NamedTuple):
    """`as_drawn` keeps a ring and the solver's options. It is tried on one seed in `every`."""

    violations: Callable
    tolerance: float
    applies: Callable
    as_drawn: bool
    every: int
    slow: bool


LAWS = {}


def law(tolerance, applies=always, as_drawn=False, every=1, slow=False):
    def register(function):
        LAWS[function.__name__] = Law(function, tolerance, applies, as_drawn, every, slow)
        return function

    return register


def integral(times, values):
    return make_interp_spline(times, values, k=7).antiderivative()(times)


def has_field(config):
    return any(map(traits.has_vector_potential, config["drive"]))


def has_bethe_field(config):
    return traits.baths(config, "bethe") and any(
        d["coupling"] == "peierls" for d in config["drive"]
    )


# Equilibrium and conservation


def with_all_memory(config):
    """A GKBA conserves the energy only so."""
    return (
        changed(config, solver={"fading": "none", "boltzmann": None}) if is_gkba(config) else config
    )


@law(STEP_ERROR, lambda config: is_thermal(config) and not is_gkba(config))
def equilibrium_is_still(config):
    config = changed(config, drive=[])
    if "filling" in config["start"]:  # which has no mu for a lead to share
        config = without_baths(config, lambda bath: bath["kind"] == "lead")
    for lead in traits.baths(config, "lead"):
        lead.pop("mu", None), lead.pop("beta", None)
    result = solve(config)
    green, (later, earlier) = result["green"], np.tril_indices(len(result.times))
    moved = {name: values - values[:1] for name, values in result.values.items()}
    moved["green"] = green[:, :, later, earlier] - green[:, :, later - earlier, 0]
    return moved | {"lead_current": result["lead_current"]}


@law(STEP_ERROR, lambda config: config["interaction"].get("keep_bands"))
def kept_bands_are_the_free_ones(config):
    start = {"state": None, "seed": None, "occupations": None}
    config = changed(config, drive=[], bath=[], start=start)
    kept, free = (
        solve(changed(config, interaction={"self_energy": name}))
        for name in ("hartree-fock", "none")
    )
    return kept.minus(free, but=["energy"])


@law(STEP_ERROR)
def energy_changes_by_the_work(config):
    result = solve(without_baths(with_all_memory(config), traits.is_reservoir))
    return {"energy": result["energy"] - result["energy"][0] - result["work"]}


def coherent(config):
    return changed(config, solver={"boltzmann": "never"}) if traits.is_gkba(config) else config


def without_a_fixed_phase(config):
    """A relaxation holds a superconductor's phase, as a pair field does."""
    config = without_baths(config, lambda bath: is_nambu(config) and bath["kind"] == "relaxation")
    return without_pair_fields(config)


@law(STEP_ERROR)
def number_changes_by_the_leads(config):
    config = without_a_fixed_phase(config)
    result = solve(changed(config, bath=[bath for bath in config["bath"] if "T1" not in bath]))
    lost = integral(result.times, result["lead_current"].sum(axis=1)) if traits.leads(config) else 0
    return {"number": result.number - result.number[0] + lost}


@law(
    STEP_ERROR, lambda config: has_field(config) and (dimensions(config) or has_bethe_field(config))
)
def power_is_field_times_current(config):
    config = without_drives(config, lambda drive: not traits.has_vector_potential(drive))
    result = solve(
        changed(without_baths(with_all_memory(config), traits.is_reservoir), lattice=_NO_DIPOLES)
    )
    power = -(result.potential[1] * result["current"]).sum(axis=1)
    return {"energy": result["energy"] - result["energy"][0] - integral(result.times, power)}


# Gauges


def under_constant_potential(config):
    """The model from a start that is the same in all gauges, and its result under a constant A."""
    start = dict.fromkeys(("state", "seed", "mu", "filling"))
    start["occupations"] = [0.9, 0.2, 0.6][: sites(config)]
    config = changed(without_pair_fields(config), start=start, lattice=_NO_DIPOLES)
    for lead in traits.baths(config, "lead"):
        lead.setdefault("mu", 0.1)
    potential = _VECTOR[: dimensions(config)]
    step = {"coupling": "peierls", "direction": potential, "shape": "step", "amplitude": 1}
    return config, potential, solve(changed(config, drive=[step, *config["drive"]]))


@law(STEP_ERROR, lambda config: dimensions(config) and not is_nambu(config))
def constant_potential_shifts_k(config):
    config, potential, result = under_constant_potential(config)
    shift = traits.shift(config) + potential * config["lattice"]["grid"] / (2 * np.pi)
    shifted = solve(changed(config, lattice={"shift": shift}))
    return result.minus(shifted.gauged((traits.positions(config) @ potential)[indices(config)[0]]))


@law(STEP_ERROR, dimensions)
def constant_potential_is_a_phase_on_each_bond(config):
    config, potential, result = under_constant_potential(config)
    angles = traits.positions(config) @ potential
    return result.minus(solve(rewriting.with_phases(config, angles, potential)))


@law(SAME_STEPS, lambda config: sites(config) > 1 or is_nambu(config))
def phases_of_the_orbitals(config):
    config, (orbitals, charges) = rewriting.with_seed_as_matrix(config), indices(config)
    angles = _SIGNS_APART if "J" in config["interaction"] else _ANGLES
    turned = solve(rewriting.with_phases(config, angles))
    return turned.minus(solve(config).gauged(charges * angles[orbitals]))


@law(STEP_ERROR, lambda config: dimensions(config) and sites(config) > 1)
def orbital_moved_by_a_lattice_vector(config):
    config = rewriting.with_first_orbital_apart(without_pair_fields(config))
    step = np.array([-1, 1, 0])[: dimensions(config)]
    angles = np.outer(-2 * np.pi * traits.momenta(config) @ step, indices(config)[0] == 0)
    moved = solve(rewriting.with_first_orbital_moved(config, step))
    return moved.minus(solve(config).gauged(angles[:, None]))


@law(SAME_STEPS, has_field)
def choice_of_origin(config):
    positions = traits.positions(config) + _VECTOR[: dimensions(config)]
    return solve(changed(config, lattice={"positions": positions.tolist()})).minus(solve(config))


@law(STEP_ERROR, lambda config: has_field(config) and traits.positions(config).any())
def position_moved_into_the_dipole(config):
    config, (orbitals, charges) = without_pair_fields(config), indices(config)
    config = coherent(without_baths(config, lambda bath: bath["kind"] == "lead"))
    result, moved = solve(config), solve(rewriting.with_positions_as_dipoles(config))
    angles = charges * (result.potential[0] @ traits.positions(config)[orbitals].T)
    return result.minus(moved.gauged(angles), but=["energy", "work"])


@law(STEP_ERROR)
def zero_of_energy(config):
    energy, counts_from_mu = 1.3, is_nambu(config) and "occupations" not in config["start"]
    config = config if counts_from_mu else without_pair_fields(config)
    result, raised = solve(config), solve(rewriting.with_energy_zero(config, energy))
    if not counts_from_mu:
        result = result.gauged(energy * np.outer(result.times, indices(config)[1]))
        result = result.changed(energy=result["energy"] + energy * result.number)
    return raised.minus(result)


@law(STEP_ERROR)
def uniform_potential(config):
    config, rising = without_a_fixed_phase(config), {"shape": "linear", "amplitude": 0.4}
    config = coherent(config)  # the Boltzmann stage waits for the end of all drives
    unit = [element(a, a, 1) for a in range(sites(config))]
    drives = [{"coupling": "dipole", "matrix": unit, **rising}]
    drives += [{"coupling": "bias", "bath": place, **rising} for place in traits.leads(config)]
    result, raised = solve(config), solve(changed(config, drive=config["drive"] + drives))
    potential = rising["amplitude"] * result.times
    result = result.gauged(np.outer(potential * result.times / 2, indices(config)[1]))
    result = result.changed(energy=result["energy"] + potential * result.number)
    return raised.minus(result, but=["work"])


# One model written in two ways


def in_supercell(config, result, axis):
    """The config and the result that a supercell along this axis has."""
    larger, grid = rewriting.supercell(config, axis), config["lattice"]["grid"]
    factor = sites(larger) // sites(config)
    waves = np.exp(2j * np.pi * np.outer(traits.momenta(config)[:, axis], range(factor)))
    green = np.einsum("ki,xktsab,kj->xktsiajb", waves, result["green"], waves.conj())
    points, size = len(result.times), factor * result["green"].shape[-1]
    green = green.reshape(
        2, np.prod(grid[:axis], dtype=int), factor, -1, points, points, size, size
    )
    values = {"green": green.mean(axis=2).reshape(2, -1, points, points, size, size)}
    values |= {name: np.tile(result[name], factor) for name in OF_ORBITALS}
    values |= {name: factor * result[name] for name in OF_CELLS + OF_MODES}
    values["current"][:, axis] /= factor
    return larger, result.changed(**values)


def unless_ordered_anew(config, larger, expected, but=()):
    """A larger cell has room for orders that tell its copies apart."""
    copies = np.abs(larger["occupations"][0] - expected["occupations"][0]).max()
    return {} if "seed" in config["start"] and copies > _NEW_ORDER else larger.minus(expected, but)


def fits_a_cell(config, cells):
    return cells > 1 and cells * len(indices(config)[0]) <= _MOST_INDICES


def with_local_sites_apart(config):
    """A local self-energy would take in a V that a larger cell brings inside."""
    if not config["interaction"].get("local"):
        return config
    inside = [pair for pair in config["interaction"]["V"] if "cell" not in pair]
    return changed(config, interaction={"V": inside})


@law(STEP_ERROR, lambda config: fits_a_cell(config, max(config["lattice"]["grid"], default=0)))
def grid_and_supercell(config):
    config, axis = with_local_sites_apart(config), np.argmax(config["lattice"]["grid"])
    larger, expected = in_supercell(config, solve(config), axis)
    return unless_ordered_anew(config, solve(larger), expected)


@law(STEP_ERROR, lambda config: fits_a_cell(config, np.prod(config["lattice"]["grid"])))
def grid_and_cluster(config):
    config = with_local_sites_apart(without_drives(config, traits.has_vector_potential))
    if any(bond["a"] == bond["b"] for bond in config["lattice"]["hoppings"]):  # may become a level
        config = without_drives(config, lambda drive: drive["coupling"] == "hopping")
    config = rewriting.with_one_grid_for_both_spins(config) if is_nambu(config) else config
    expected = solve(config)
    while max(grid := config["lattice"]["grid"]) > 1:
        config, expected = in_supercell(config, expected, np.argmax(grid))
    return unless_ordered_anew(config, solve(rewriting.cluster(config)), expected, but=["current"])


@law(STEP_ERROR, lambda config: dimensions(config) == 1 and config["lattice"]["grid"] != [2])
def ring_of_two_and_dimer(config):
    """Without the V of a longer ring that would join an orbital to itself."""
    pairs = [p for p in config["interaction"]["V"] if p["a"] != p["b"] or p["cell"][0] % 2]
    return grid_and_cluster(changed(config, lattice={"grid": [2]}, interaction={"V": pairs}))


def in_spin_form(config, form):
    config = rewriting.with_equal_spins(config)
    equal, result = solve(config), solve(changed(config, lattice={"spin": form}))
    occupations = np.repeat(equal["occupations"], 2, axis=1)
    if form == "resolved":
        green = np.kron(equal["green"], np.eye(2))
        return result.minus(equal.changed(green=green, occupations=occupations))
    equal = equal.gauged(-result.mu * equal.times[:, None])
    equal = equal.changed(
        energy=equal["energy"] - result.mu * equal.number, occupations=occupations
    )
    pairs = {"anomalous": result["green"][..., ::2, 1::2]}
    return pairs | result.changed(green=result["green"][..., ::2, ::2]).minus(equal)


def takes_the_nambu_form(config):
    given = config["interaction"]
    return has_spin(config) and given["self_energy"] not in ("t-matrix", "nca") and "J" not in given


@law(STEP_ERROR, has_spin)
def resolved_spins_without_order(config):
    return in_spin_form(config, "resolved")


@law(STEP_ERROR, takes_the_nambu_form)
def nambu_form_without_order(config):
    return in_spin_form(rewriting.with_one_grid_for_both_spins(config), "nambu")


@law(STEP_ERROR, lambda config: "beta" in config["start"] and "occupations" not in config["start"])
def mu_and_its_filling(config):
    config = without_pair_fields(config)
    config = rewriting.with_one_grid_for_both_spins(config) if is_nambu(config) else config
    if "filling" in config["start"]:
        config = changed(config, start={"filling": None, "mu": 0.2})
    if is_thermal(config):  # the kept bands are those of the bare Fermi sea, whose filling differs
        config = changed(config, interaction={"keep_bands": None})
    for lead in traits.baths(config, "lead"):
        lead.setdefault("mu", 0.1)
    result = solve(config)
    start = {"mu": None, "filling": result["occupations"][0].mean()}
    if not _NEARLY_EMPTY < start["filling"] < 1 - _NEARLY_EMPTY:  # which no longer tells mu
        return {}
    return solve(changed(config, start=start)).minus(result)


@law(SAME_STEPS, lambda config: isinstance(config["start"].get("seed"), str))
def named_seed_and_its_matrix(config):
    named = solve(config)
    is_faint = named.system.may_order and rewriting.seed_size(config) < _FAINT_SEED
    return solve(rewriting.with_seed_as_matrix(config)).minus(named) | {"faint": float(is_faint)}


@law(STEP_ERROR)
def folded_and_unfolded_k(config):
    return solve_afresh(config, symmetries=False, recentre=False).minus(solve(config))


@law(STEP_ERROR, lambda config: "model" in config, as_drawn=True)
def ring_and_its_lattice(config):
    config = changed(config, solver={"dt": 0.04, "compression": 0, "memory": "all"})
    return solve(rewriting.ring_as_lattice(config)).minus(solve(config))


@law(SAME_STEPS)
def units_and_names(config):
    return solve_afresh(notations.in_words(config)).minus(solve(config))


@law(SAME_STEPS)
def whole_matrices(config):
    return solve_afresh(notations.in_matrices(config)).minus(solve(config))


@law(SAME_STEPS)
def hr_file_and_table_files(config):
    return solve_afresh(notations.in_files(config)).minus(solve(config))


@law(SAME_STEPS, has_field)
def tb_file(config):
    """Its reader takes the part of a diagonal dipole that lies in the lattice as a position."""
    for key in _NO_DIPOLES if dimensions(config) else ():
        across = [e for e in config["lattice"].get(key, ()) if e["a"] != e["b"] or "cell" in e]
        config = changed(config, lattice={key: across or None})
    return solve_afresh(notations.with_tb_file(config)).minus(solve(config))


# Sessions


@law(
    _OFF_GRID,
    lambda config: "lattice" in config and dimensions(config) and not is_gkba(config),
    as_drawn=True,
    every=2,
)
def spectra_off_the_grid_meet_those_on_it(config):
    with (
        run(changed(config, solver={"checks": []}), "whole.h5") as whole,
        warnings.catch_warnings(action="ignore"),
    ):
        time, width = whole.times[-1] / 2, whole.times[-1] / 10
        on, off = (
            whole.photoemission(time, width, momenta=k, which="total")[1]
            for k in (None, whole.momenta)
        )
    return {"spectrum": (off - on) / on.max()}


def run(config, name, ranks=1):
    return kbetui.run(config, output=name, ranks=ranks, force=True, on_event=lambda event: None)


@law(SAME_STEPS, as_drawn=True, every=4)
def session(config):
    config = changed(config, solver={"checks": ["step"]})
    with run(config, "whole.h5") as whole:
        result = of_session(whole)
        solved = solve(changed(config, solver={"dt": whole.dt}))
        bands = whole.band_occupations.sum(axis=2) - whole.density.trace(0, 2, 3).real
        derived = [whole.spectrum()[1], *(whole.order(name).values for name in whole.orders)]
        finite = np.concatenate([0 * values.ravel() for values in derived])
        read = {"density": whole.density - solved.density, "bands": bands, "finite": finite}
    return result.minus(solved) | read


@law(SAME_STEPS, as_drawn=True, every=12)
def shown_and_labelled(config):
    """The form, the overview and a film draw any model, and a block of G holds rho."""
    with run(changed(config, solver={"checks": []}), "whole.h5") as whole:
        form = [preview.bands, preview.drives, preview.lattice]
        charts, look = [draw(whole.config) for draw in form], first_look(whole)
        for kind in in_overview(whole):
            charts.append(kind.build(whole, replace(look, variant=first_view(kind, whole))))
        (kind,) = (kind for kind in offered([whole]) if kind.name == "photoemission")
        look = replace(look, variant=-1, points=0)
        film = Film.of(partial(kind.build, whole), kind, whole, look)
        for chart in *charts, film.frame(frame_times(kind, whole, look)[-1]):
            assert render(chart, 80, 24, Look())
        data, times = whole.to_xarray(), np.arange(0, whole.points, 7)
        block = whole.green("lesser", times, times)
        return {
            "density": -1j * np.einsum("iikab->ikab", block) - whole.density[times],
            "energy": data.energy.values - whole.observable("energy").values[:, 0],
        }


def with_small_exact_checks(config):
    """The exact solution of a larger model takes too long for a survey."""
    system = system_of(Config().updated(config))
    if not _MOST_CHECKED < system.nk * system.orbitals * system.lattice.degeneracy <= _MOST_EXACT:
        return config
    return changed(config, solver={"checks": ["step", "grid"]})


@law(SAME_STEPS, as_drawn=True, every=4)
def checks_added_later(config):
    """They find what a run's own do, change no G, and leave no rerun in the file."""
    config = with_small_exact_checks(config)
    with run(config, "whole.h5") as whole:
        result, found, dt = of_session(whole), whole.measured_errors, whole.dt
    run(changed(config, solver={"dt": dt, "checks": []}), "bare.h5").close()
    wanted = config["solver"]["checks"]
    with kbetui.check("bare.h5", wanted, ranks=1, on_event=lambda event: None) as later:
        ours = later.measured_errors
        apart = {
            part: ours[part].green - found[part].green if part in ours and part in found else np.inf
            for part in ours.keys() | found.keys()
        }
        bands = later.observable("occupations").errors
        apart |= {"reruns": len(later.stored.reruns), "finite": 0 * bands}
        return of_session(later).minus(result) | apart


@law(SAME_STEPS, as_drawn=True, every=4)
def resume(config):
    config = changed(config, solver={"checks": []})
    with run(config, "whole.h5") as whole:
        result, dt, t_max = of_session(whole), whole.dt, whole.times[-1]
    run(changed(config, solver={"dt": dt, "t_max": 0.7 * t_max}), "part.h5").close()
    done = in_process.command_line(
        ["resume", "part.h5", f"--set=solver.t_max={t_max}", "--ranks=1"]
    )
    assert not done.returncode, done.stderr
    with kbetui.open_session("part.h5") as resumed:
        return of_session(resumed).minus(result)


@law(SAME_STEPS, as_drawn=True, every=12, slow=True)
def ranks(config):
    config = with_small_exact_checks(config)
    with run(config, "whole.h5") as one, run(config, "shared.h5", ranks=2) as two:
        errors = {p: one.measured_errors[p].green - e.green for p, e in two.measured_errors.items()}
        return of_session(two).minus(of_session(one)) | errors
