"""The charts that are worth a place in a model's menu, in the words that suit it."""

from dataclasses import replace

from kbetui.charts.catalogue import ChartKind, available
from kbetui.charts.momenta import has_zone, is_cluster, lattice_of
from kbetui.session import Session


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


def in_overview(session: Session) -> list[ChartKind]:
    """Six charts, of which a small terminal has room for the first three."""
    kinds, lattice = {kind.name: kind for kind in offered([session])}, lattice_of(session)
    if lattice is None:
        wishes = ["bands n-k-t", "error energy occupations", "subdiagonal"]
        wishes += ["singular-values map", "spectrum", "c-l occupations line"]
    else:
        if has_zone(session) or "bands" in kinds:
            driven = "current " * bool(session.system and session.system.drives)
            wishes = [
                "n-k-t" if session.is_ansatz else "bands n-k-t",
                "error energy",
                f"order phonons lead-current {driven}occupations",
            ]
        else:
            wishes = ["spectrum", "order lead-current populations distribution"]
            wishes += ["phonons double-occupancy distribution"]
        wishes += ["singular-values", "error distribution spectrum", "c-l"]
    others = ["energy", "spectrum", "double-occupancy", "occupations", "subdiagonal", "map", "line"]
    others += list(kinds)
    # Where a fit is, its charts keep their places.
    found = [next((kinds.pop(n) for n in wish.split() if n in kinds), None) for wish in wishes]
    return [kind or next(kinds.pop(n) for n in others if n in kinds) for kind in found]
