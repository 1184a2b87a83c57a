"""Every chart: its name, its keys, when it applies, and how to read it."""

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kbesolver import Drive
from kbetui.analysis.spectrum import SPECTRA
from kbetui.charts import (
    approximations,
    dynamics,
    observables,
    optics,
    order,
    spectra,
    trend,
    trust,
)
from kbetui.charts.chart import Chart
from kbetui.charts.momenta import has_zone, lattice_of
from kbetui.charts.selection import Selection
from kbetui.charts.units import in_units
from kbetui.config.probing import find_probing_drive
from kbetui.errors import InputError
from kbetui.session import Session
from kbetui.storage.reader import reading

_LONGEST_WAIT = 10  # seconds, for the spectrum at one k


class OnCluster(NamedTuple):
    """What the menu of a cluster, which has no k, shows in place of a chart's usual fields."""

    label: str = ""
    help: str = ""
    variants: Callable[[Session], tuple[str, ...]] | None = None
    fewest_sites: float = 1


@dataclass(frozen=True)
class ChartKind:
    """A chart's entry. It follows the selection's `controls`, and v steps through `variants`.

    A session that lacks the later ones has only the first `view_count` of them, or else those that
    `views_of` gives. A chart that draws several sessions `together` has none of one alone.
    """

    name: str
    label: str
    draw: Callable[[Session, Selection], Chart]
    controls: str
    help: str
    variants: tuple[str, ...] = ()
    applies: Callable[[Session], object] = lambda _: True
    comparable: bool = False  # its curves can be overlaid for several sessions
    view_count: Callable[[Session], int | None] = lambda _: None
    views_of: Callable[[Session], tuple[str, ...]] | None = None
    together: Callable[[list[Session], Selection], Chart] | None = None
    on_cluster: OnCluster = field(default_factory=OnCluster)
    words: str = ""  # other names that the field has for it, in lower case
    on_ring: str = ""  # what its help adds for the paper's ring

    @property
    def group(self) -> str:
        return next(g for g, kinds in GROUPS.items() if any(k.name == self.name for k in kinds))

    def views(self, session: Session) -> tuple[str, ...]:
        return (
            self.views_of(session) if self.views_of else self.variants[: self.view_count(session)]
        )

    def build(self, session: Session, selection: Selection) -> Chart:
        views = self.views(session) or ("",)
        variant = selection.variant % len(views)
        selection = replace(selection, variant=variant, view=views[variant])
        with reading(session.path), np.errstate(all="ignore"):
            chart = self.draw(session, selection.clipped(session))
        chart = in_units(chart) if session.has_units else chart
        chart = replace(chart, orbital_names=tuple(session.grid.orbital_names))
        return chart.warned(*session.warnings) if self.group == "Physics" else chart


def _fitted(session: Session) -> object:
    return session.report


def _has_two_times(session: Session) -> bool:
    return not (session.solved.is_sparse or session.solved.dissipates)


def _has_spectrum(session: Session) -> bool:
    """One of the whole window, which a long run of one-particle states is too long for."""
    if not (session.is_ansatz and session.system):
        return not session.solved.is_sparse
    green = session.off_grid(session.system.kspace.points[:1], spectra.envelope_of(session))
    return green.seconds < _LONGEST_WAIT


def _dimensions(session: Session) -> int:
    return lattice.dimensions if (lattice := lattice_of(session)) else 0


def _sites(session: Session) -> int:
    return lattice.sites if (lattice := lattice_of(session)) else 0


def _has_field(session: Session) -> object:
    return session.system and find_probing_drive(session.system)


def _probes_current(session: Session) -> Drive | None:
    drive = (system := session.system) and find_probing_drive(system)
    return drive if system and drive and drive.on(system).drives_current else None


def _has_probe(session: Session) -> object:
    drive = find_probing_drive(session.system) if session.system else None
    return drive and not drive.turns and (np.any(drive.direction) or not _probes_current(session))


def _has_hall_part(session: Session) -> object:
    return _probes_current(session) and _dimensions(session) > 1


def _has_vectors(session: Session) -> bool:
    return (lattice := lattice_of(session)) is not None and lattice.vectors is not None


def _orbital_views(session: Session) -> int | None:
    """How many views to offer: none of the bands where they repeat those of the orbitals."""
    return 2 if session.system is None or session.band_orbitals is not None else None


def _scanned(session: Session) -> object:
    return session.result and session.result.scans


_DISTRIBUTION_HELP = (
    "G^< / A over all {}, as a Gaussian probe sees it, and the Fermi function that fits. The "
    "probe's blur is taken out in the way that is exact in equilibrium. The state is thermal where "
    "the two curves agree; elsewhere T is only a rough guide."
)
_CORRELATION_HELP = (
    "The correlation of fit and truth on each subdiagonal l{}. Without a reference, a fit to 80 % "
    "of the window is compared with the held-out rest. Good: 1 - |c| below 1e-4. Bad: above 0.01. "
    "c is blind to a wrong overall scale or phase."
)
_NEEDS_MOMENTA = OnCluster(fewest_sites=math.inf)
_PHYSICS = (
    ChartKind(
        "spectrum",
        "Spectrum A(k, w)",
        spectra.at_one_k,
        "k",
        "A(k, w) at one k, with its peaks. Its area is the number of states. Good: positive peaks "
        "at the band energies. Bad: deep negative dips. Small ripples beside a sharp peak come "
        "from the window's edges, and no peak is narrower than about 6 / T.",
        spectra.SPECTRUM_VIEWS,
        _has_spectrum,
        comparable=True,
        on_cluster=OnCluster(
            "Spectrum A(w)",
            "The spectrum of all orbitals, with its peaks. Its area is the number of states. Bad: "
            "deep negative dips. No peak is narrower than about 6 / T, for a window of the "
            "length T.",
        ),
        words="spectral function edc linewidth self-energy",
    ),
    ChartKind(
        "bands",
        "Bands",
        spectra.bands,
        "cm",
        "A(k, w) along a path through the momenta, or at each site of a cluster, over three "
        "decades. Between the grid's k, the self-energy is interpolated. "
        "Good: smooth bands and satellites. Bad: streaks at a single k, which are "
        "spurious modes.",
        spectra.BAND_VIEWS,
        _has_spectrum,
        on_cluster=OnCluster(
            "Spectrum of each site", "A(w) at each site, over three decades.", lambda _: SPECTRA, 2
        ),
        words="band structure dispersion spectral function",
    ),
    ChartKind(
        "photoemission",
        "Photoemission",
        spectra.photoemission,
        "twkcm",
        "The occupied spectrum that a Gaussian probe sees at one time, at the momentum k + A. "
        "A short probe resolves time and blurs energy. Its change is that since before the pump. "
        "Bad: bands that jump where the solved window ends.",
        spectra.PROBED_VIEWS,
        on_cluster=OnCluster(
            help="The occupied spectrum that a Gaussian probe sees at one time. A short probe "
            "resolves time and blurs energy.",
            variants=lambda session: (*("total", "each site")[: _sites(session)], "its change"),
        ),
        words="arpes trarpes tr-arpes pes floquet",
    ),
    ChartKind(
        "distribution",
        "Distribution f(w)",
        spectra.distribution,
        "tw",
        _DISTRIBUTION_HELP.format("k and orbitals"),
        ("at one time", "temperature in time"),
        lambda session: session.grid.has_greater,
        comparable=True,
        on_cluster=OnCluster(help=_DISTRIBUTION_HELP.format("orbitals")),
        words="fermi temperature thermalisation thermalization",
    ),
    ChartKind(
        "polarisation",
        "Polarisation",
        optics.polarisation,
        "",
        "The spectrum of the dipole moment, or of the coherence of the first two orbitals. "
        "Bad: peaks that move when the solved window grows.",
        applies=lambda session: session.grid.orbitals > 1,
        comparable=True,
        on_ring=" On the weakly driven ring its lowest peak is the exciton, at "
        "gap + 4 - sqrt(16 + U^2) for unit hoppings.",
        words="polarization coherence exciton",
    ),
    ChartKind(
        "absorption",
        "Absorption",
        optics.absorption,
        "h",
        "The response to the last field, taken as a weak probe, less what moves without it: the "
        "optical conductivity if it is a Peierls field. Peaks have a half-width of eta or more. "
        "Bad: a curve that changes when the amplitude is halved.",
        optics.ABSORPTION_VIEWS,
        _has_probe,
        comparable=True,
        view_count=lambda session: None if _has_hall_part(session) else 2,
        words="optical conductivity susceptibility response hall exciton optics",
    ),
    ChartKind(
        "emission",
        "Emission",
        optics.emission,
        "",
        "What the driven current and dipole moments radiate. A strong field makes harmonics of its "
        "frequency: only odd ones if the system has a centre of inversion. Bad: features below the "
        "error bound.",
        optics.EMISSION_VIEWS,
        _has_field,
        comparable=True,
        words="hhg high harmonics",
    ),
    ChartKind(
        "occupations",
        "Occupations",
        observables.occupations,
        "k",
        "The occupations of the orbitals, with their coherence, or those of the bands. Bad: values "
        "outside [0, 1], or a drifting sum.",
        observables.OCCUPATION_VIEWS,
        comparable=True,
        view_count=_orbital_views,
        on_cluster=OnCluster(
            variants=lambda session: ("orbitals", "levels")[: 1 if _orbital_views(session) else 2]
        ),
        words="populations density carriers",
    ),
    ChartKind(
        "n-k-t",
        "Occupation n(k, t)",
        observables.excitation_map,
        "c",
        "How the occupation of a band or an orbital spreads over k in time. Scattering moves "
        "carriers to the band's edge. Bad: a seam where the solved window ends.",
        observables.IN_TIME_VIEWS,
        on_cluster=OnCluster(
            "Occupation n(site, t)",
            "How charge moves among the sites. Bad: a seam where the solved window ends.",
            lambda _: ("all",),
            fewest_sites=2,
        ),
    ),
    ChartKind(
        "n-k",
        "Occupation n(k)",
        observables.momentum_map,
        "tck",
        "The occupation of an orbital or a band over k, or its first two components, at one time. "
        "Scattering blurs the edge of the Fermi sea.",
        observables.MAP_VIEWS,
        has_zone,
        view_count=_orbital_views,
        words="momentum distribution fermi surface",
    ),
    ChartKind(
        "current",
        "Current",
        observables.current,
        "",
        "The current -dH/dA of both spins. Scattering damps it after a pulse. Bad: a kink where "
        "the solved window ends.",
        ("reduced", "Cartesian"),
        _dimensions,
        comparable=True,
        view_count=lambda session: 1 + _has_vectors(session),
        words="transport",
    ),
    ChartKind(
        "lead-current",
        "Lead current",
        observables.lead_current,
        "",
        "The particles of both spins that pass from a cell into each lead in unit time. In a "
        "steady state the leads' currents add up to zero.",
        applies=lambda session: session.observables and session.observables.lead_current.size,
        comparable=True,
        words="transport conductance",
    ),
    ChartKind(
        "order",
        "Order parameter",
        order.order,
        "",
        "The order that was seeded, or else the largest. Its amplitude swings at the Higgs or "
        "amplitude mode, which the spectrum shows. Bad: a start that moves without a drive.",
        order.ORDER_VIEWS,
        order.may_have_order,
        comparable=True,
        words="gap higgs magnetisation magnetization superconducting cdw",
    ),
    ChartKind(
        "phonons",
        "Phonons",
        order.phonons,
        "",
        "<X> of each dynamic or classical phonon, "
        "or its number of quanta. A sudden push makes <X> swing at the "
        "dressed frequency, and the electrons' heat raises the number.",
        order.PHONON_VIEWS,
        lambda session: session.observables and session.observables.displacement.size,
        comparable=True,
    ),
    ChartKind(
        "double-occupancy",
        "Double occupancy",
        observables.double_occupancy,
        "",
        "<n_up n_down> of each orbital. A repulsion lowers it below n^2. "
        "Bad: negative values, where U is too large for the approximation.",
        applies=lambda session: session.observables and session.observables.double_occupancy.size,
        comparable=True,
        words="doublons",
    ),
    ChartKind(
        "populations",
        "Local states",
        observables.populations,
        "",
        "The probability of the impurity's many-body states, under NCA. A pump across the Mott gap "
        "makes doublons (2) and holes (0) in equal numbers. Bad: values below 0.",
        observables.POPULATION_VIEWS,
        lambda session: session.local_states,
        comparable=True,
    ),
    ChartKind(
        "local-moment",
        "Local moment",
        observables.local_moment,
        "",
        "<S^2> of each impurity, under NCA. It is 3/4 for one electron, and 2 for two that Hund's "
        "coupling aligns. It stays large in a Mott insulator, also where there is no order.",
        applies=lambda session: session.observables and session.observables.local_moment.size,
        comparable=True,
    ),
    ChartKind(
        "energy",
        "Energy",
        observables.energy,
        "",
        "The total energy per cell. Only the drives may change it. Good: a drift below 1e-3. "
        "Bad: more; lower solver.dt.",
        ("energy", "drift"),
        lambda session: session.observables,
        comparable=True,
        words="conservation heat work",
    ),
    ChartKind(
        "trend",
        "Against the parameter",
        lambda session, selection: trend.trend([session], selection),
        "",
        "An observable at the last time that all sessions have, against the number in which they "
        "differ. Each value of any other parameter has a curve.",
        trend.TREND_VIEWS,
        comparable=True,
        views_of=trend.trend_views,
        together=trend.trend,
        words="sweep scan",
    ),
)
_TRUST = (
    ChartKind(
        "error",
        "Error in time",
        trust.error_by_time,
        "",
        "The relative error of the rows of G near each t: the fit's estimate, its true error if a "
        "reference was solved, and what each check has found. Good: below 1e-2 up to "
        "the times that you need. Bad: 0.05 or more.",
        applies=lambda session: _fitted(session) or session.measured_errors,
        comparable=True,
        words="accuracy convergence",
    ),
    ChartKind(
        "approximations",
        "Self-energies",
        approximations.overlay,
        "",
        "This run beside the exact solution, or else beside the other self-energies. Good: the "
        "curves agree in what you want to report. Approximations can also agree and all be wrong.",
        applies=approximations.approximation_views,
        views_of=approximations.approximation_views,
        words="exact diagonalisation gw t-matrix",
    ),
    ChartKind(
        "subdiagonal",
        "G along the diagonal",
        dynamics.subdiagonal,
        "ckl",
        "G(t' + l dt, t') against t': what step 1 extrapolates. Good: the curve leaves the "
        "solved window without a kink. Bad: a jump, or beats that were not there before.",
        dynamics.PARTS,
        _has_two_times,
        comparable=True,
        words="green's greens function lesser greater",
    ),
    ChartKind(
        "line",
        "G along t",
        dynamics.line,
        "ckt",
        "G(t, t') against t at one t': what step 2 extrapolates. Zoom in to see the oscillation, "
        "or take abs. Bad: a revival that the solved part gives no hint of.",
        dynamics.PARTS,
        _has_two_times,
        comparable=True,
        words="green's greens function",
    ),
    ChartKind(
        "map",
        "Two-time map |G|",
        dynamics.two_time_map,
        "ck",
        "|G| on the two-time plane, with the solved square framed. Good: the pattern runs on "
        "across the frame. Bad: seams at the frame, or stripes beyond it.",
        applies=_has_two_times,
    ),
    ChartKind(
        "c-l",
        "Correlation |c_l|",
        trust.correlation_by_lag,
        "c",
        _CORRELATION_HELP.format(", at its worst k"),
        applies=_fitted,
        comparable=True,
        on_cluster=OnCluster(help=_CORRELATION_HELP.format("")),
    ),
    ChartKind(
        "c-k-line",
        "Correlation |c^k| at t'",
        trust.correlation_of_line,
        "ct",
        "The correlation of fit and truth for each k, along the line at one t'. Good: 1 - |c| "
        "below 1e-4 at every k. Bad: above 0.01; it then shows which k fail.",
        applies=_fitted,
        on_cluster=_NEEDS_MOMENTA,
    ),
    ChartKind(
        "c-k-subdiagonal",
        "Correlation |c^k| at l",
        trust.correlation_of_subdiagonal,
        "cl",
        "The correlation of fit and truth for each k, on one subdiagonal. Good: 1 - |c| below "
        "1e-4 at every k. Bad: above 0.01.",
        applies=_fitted,
        on_cluster=_NEEDS_MOMENTA,
    ),
)
_FIT = (
    ChartKind(
        "singular-values",
        "Singular values",
        trust.singular_values,
        "cklt",
        "The singular values of one fit, with the cut. Good: a steep fall, so that a few modes "
        "hold everything. Bad: a slow fall, or hardly any cut: the window is too short for the "
        "dynamics. A pencil cannot resolve values below 1e-8 of the largest.",
        trust.STEPS,
        _fitted,
        words="svd rank hodmd",
    ),
    ChartKind(
        "modes",
        "Modes",
        trust.modes,
        "cklt",
        "Frequency, decay rate and weight of one fit's modes. In step 2 a level at energy e has "
        "w = -e. Good: a few heavy modes. Bad: many of like weight, or weights far above |G|.",
        trust.STEPS,
        _fitted,
        words="dmd hodmd eigenvalues",
    ),
    ChartKind(
        "fits",
        "All fits",
        dynamics.all_fits,
        "ckt",
        "Every fit of this session on one line, with the reference: FT against FK, say. Where "
        "they part, at most one is right.",
        dynamics.PARTS,
        lambda session: session.fits > 1 and session.report,
    ),
    ChartKind(
        "scan-m1",
        "Error scan RMS(m1)",
        trust.scan_m1,
        "",
        "The error of step 1 against the number of snapshots; set extrapolation.scan to get it. "
        "Good: it falls and levels off.",
        applies=_scanned,
        comparable=True,
    ),
    ChartKind(
        "scan-m1-m2",
        "Error scan RMS(m1, m2)",
        trust.scan_m1_m2,
        "",
        "The error of the spectrum against both sample sizes. Good: it falls in both. "
        "It shows which is worth raising.",
        applies=_scanned,
    ),
)
GROUPS = {"Physics": _PHYSICS, "Trust": _TRUST, "Fit": _FIT}
CHARTS = (*_PHYSICS, *_TRUST, *_FIT)


def available(sessions: list[Session]) -> list[ChartKind]:
    """The charts of one session, or those that can overlay several."""
    kinds = [kind for kind in CHARTS if all(kind.applies(session) for session in sessions)]
    if len(sessions) == 1:
        return [kind for kind in kinds if not kind.together]
    varied = trend.parameters(trend.differing(sessions))
    return [kind for kind in kinds if kind.comparable and (varied or not kind.together)]


def find_chart(name: str, sessions: list[Session]) -> ChartKind:
    kinds = {kind.name: kind for kind in available(sessions)}
    if name not in kinds:
        similar = difflib.get_close_matches(name, kinds, n=1)
        hint = f"did you mean {similar[0]}? " if similar else ""
        raise InputError(f"there is no chart {name!r} here; {hint}Choose from {', '.join(kinds)}")
    return kinds[name]
