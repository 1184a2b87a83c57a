"""The charts that are worth a place in a model's menu, in the words that suit it."""

from dataclasses import replace

import numpy as np

from kbetui.charts.catalogue import ChartKind, available
from kbetui.charts.momenta import has_zone, is_cluster, lattice_of
from kbetui.charts.selection import Selection
from kbetui.config.probing import find_probing_drive, is_weak
from kbetui.session import Session

_CHANGED, _SMALL = 1e-3, 1e-3  # the share of an observable that counts, and its least size


def _on_cluster(kind: ChartKind, session: Session) -> ChartKind:
    label, help, variants, _ = kind.on_cluster
    return replace(
        kind,
        label=label or kind.label,
        help=help or kind.help,
        controls=kind.controls.replace("k", "").replace("m", ""),
        variants=variants(session) if variants else kind.variants,
    )


def offered(sessions: list[Session]) -> list[ChartKind]:
    """The charts in these sessions' menu. Other `available` ones can still be asked for by name."""
    kinds, first = available(sessions), sessions[0]
    if all(session.run_config.model for session in sessions):
        return [replace(k, help=k.help + k.on_ring) for k in kinds]
    if not (all(map(is_cluster, sessions)) and (lattice := lattice_of(first))):
        return kinds
    return [_on_cluster(k, first) for k in kinds if lattice.sites >= k.on_cluster.fewest_sites]


def _is_ordered(session: Session) -> bool:
    return bool(session.system and session.system.seed is not None)


def first_look(session: Session) -> Selection:
    """With order, that is at the k nearest to the Fermi surface, where a gap opens."""
    selection, system = Selection.first(session), session.system
    if not (system and _is_ordered(session)):
        return selection
    mu = 0 if system.lattice.has_holes else system.start.mu  # which that h has taken off
    bare = system.kspace.bare + system.kspace.hartree(
        session.extended.density_on(np.arange(1))[:1][0]
    )
    distances = np.abs(np.linalg.eigvalsh(bare) - mu).min(axis=1)
    return replace(selection, k=int(distances[system.kspace.unfolding].argmin()))


def _changes(session: Session, observable: str) -> bool:
    """In the solved window, by more than a step's error would explain."""
    if not (session.observables and (values := getattr(session.observables, observable)).size):
        return session.observables is None
    return bool(np.ptp(values, axis=0).max() > _CHANGED * max(np.abs(values).max(), _SMALL))


def first_view(kind: ChartKind, session: Session) -> int:
    """The view that tells most. A gap needs the states on both of its sides."""
    wish, system = "", session.system
    if kind.name in ("spectrum", "bands") and system:
        wish = "total" * (_is_ordered(session) or bool(system.impurities))
    elif kind.name == "n-k-t" and session.grid.has_holes:  # whose bands are not the electrons'
        wish = "orbital of c"
    elif kind.name == "distribution" and session.is_ansatz:  # where that is quick
        wish = "temperature in time"
    return kind.views(session).index(wish) if wish in kind.views(session) else 0


def _stories(session: Session) -> list[str]:
    """The charts of what changes in this run, the most telling first."""
    system, t_max = session.system, session.run_config.solver.t_max
    assert system is not None
    probe = find_probing_drive(system)
    is_probed = bool(probe and is_weak(probe, system, t_max))
    is_excited = has_zone(session) and not system.is_at_rest(t_max)
    has_carriers = is_excited and probe and system.lattice.sites > 1
    tells = {
        "order": _is_ordered(session),
        "absorption": is_probed,
        "emission": probe and not (is_probed or system.scatters) and probe.waveform.carrier,
        "distribution": session.is_ansatz,
        "lead-current": _changes(session, "lead_current"),
        "phonons": _changes(session, "displacement") or _changes(session, "phonon_number"),
        "populations": _changes(session, "populations"),
        "occupations": _changes(session, "occupations")
        and not (has_carriers or _is_ordered(session)),
        "n-k-t": has_carriers,
        "current": _changes(session, "current"),
        "double-occupancy": system.correlated and _changes(session, "double_occupancy"),
        "energy": _changes(session, "energy"),
    }
    return [name for name, does in tells.items() if does] + ["n-k-t"] * is_excited


def in_overview(session: Session) -> list[ChartKind]:
    """Six charts, of which a small terminal has room for the first three."""
    kinds = {kind.name: kind for kind in offered([session])}
    if lattice_of(session) is None:
        wishes = ["bands n-k-t", "error energy occupations", "subdiagonal"]
        wishes += ["singular-values map", "spectrum", "c-l occupations line"]
    else:
        told, error = " ".join(_stories(session)), "error " * bool(session.report)
        wishes = ["n-k-t" if session.is_ansatz else "bands n-k-t spectrum", f"{error}{told}", told]
        wishes += [f"singular-values {told}", told, f"c-l {told}"]
    others = ["spectrum", "distribution", "error", "energy", "occupations", "subdiagonal", "map"]
    # Where a fit is, its charts keep their places.
    found = [next((kinds.pop(n) for n in wish.split() if n in kinds), None) for wish in wishes]
    return [kind or next(kinds.pop(n) for n in [*others, *kinds] if n in kinds) for kind in found]
