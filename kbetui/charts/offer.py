"""The charts that are worth a place in a model's menu, in the words that suit it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from kbetui.charts.catalogue import ChartKind, available
from kbetui.charts.chart import Chart
from kbetui.charts.momenta import is_cluster, lattice_of
from kbetui.charts.selection import Selection
from kbetui.session import Session

_NEED_MOMENTA = "c-k-line", "c-k-subdiagonal"
_NEED_SITES = "bands", "n-k-t"
# The label and the help of a chart where there is no k.
_WITHOUT_MOMENTA = {
    "spectrum": (
        "Spectrum A(w)",
        "The spectrum of all orbitals, with its peaks. Its area is the number of states. Bad: deep "
        "negative dips. No peak is narrower than about 6 / T, for a window of the length T.",
    ),
    "bands": ("Spectrum of each site", "A(w) at each site, over three decades."),
    "n-k-t": (
        "Occupation n(site, t)",
        "How charge moves among the sites. Bad: a seam where the solved window ends.",
    ),
    "photoemission": (
        "Photoemission",
        "The occupied spectrum that a Gaussian probe sees at one time. A short probe resolves time "
        "and blurs energy.",
    ),
}
_ON_THE_RING = (
    " On the weakly driven ring its lowest peak is the exciton, at gap + 4 - sqrt(16 + U^2) for "
    "unit hoppings."
)


def _in_views(kind: ChartKind, views: dict[str, int]) -> ChartKind:
    """With only these of its views, by their new names."""
    draw: Callable[[Session, Selection], Chart] = kind.draw

    def chosen(session: Session, selection: Selection) -> Chart:
        return draw(session, replace(selection, variant=list(views.values())[selection.variant]))

    return replace(kind, draw=chosen, views_of=lambda _: tuple(views))


def _for_a_cluster(kind: ChartKind, session: Session, sites: int) -> ChartKind:
    label, help = _WITHOUT_MOMENTA.get(kind.name, (kind.label, kind.help))
    help = help.replace(" over all k and", " over all").replace(", at its worst k", "")
    kind = replace(kind, label=label, help=help, controls=kind.controls.replace("k", ""))
    if kind.name == "photoemission":
        return _in_views(kind, {"total": 1} | ({"each site": 0} if sites > 1 else {}))
    if kind.name == "occupations":
        return _in_views(
            kind, {"orbitals": 0} | ({"levels": 2} if len(kind.views(session)) > 2 else {})
        )
    if kind.name == "bands":
        return _in_views(kind, {name: view for view, name in enumerate(kind.variants[:-1])})
    return _in_views(kind, {"all": 0}) if kind.name == "n-k-t" else kind


def offered(sessions: list[Session]) -> list[ChartKind]:
    """Of those that are `available`. The rest can still be asked for by their names."""
    kinds, first = available(sessions), sessions[0]
    if all(session.run_config.model for session in sessions):
        return [replace(k, help=k.help + _ON_THE_RING * (k.name == "polarisation")) for k in kinds]
    if not (all(map(is_cluster, sessions)) and (lattice := lattice_of(first))):
        return kinds
    hidden = _NEED_MOMENTA + _NEED_SITES * (lattice.sites == 1)
    return [_for_a_cluster(k, first, lattice.sites) for k in kinds if k.name not in hidden]


def in_overview(session: Session) -> list[ChartKind]:
    """Six charts, of which a small terminal has room for the first three."""
    kinds, lattice = {kind.name: kind for kind in offered([session])}, lattice_of(session)
    if lattice is None:
        wishes = ["bands", "error energy occupations", "subdiagonal"]
        wishes += ["singular-values map", "spectrum", "c-l occupations line"]
    else:
        if "bands" in kinds:
            driven = "current " * bool(session.system and session.system.drives)
            wishes = ["bands", "error energy", f"order phonons lead-current {driven}occupations"]
        else:
            wishes = ["spectrum", "order distribution", "phonons double-occupancy distribution"]
        wishes += ["singular-values", "error distribution spectrum", "c-l"]
    others = ["energy", "spectrum", "double-occupancy", "occupations", "subdiagonal", "map", "line"]
    # Where a fit is, its charts keep their places.
    found = [next((kinds.pop(n) for n in wish.split() if n in kinds), None) for wish in wishes]
    return [kind or next(kinds.pop(n) for n in others if n in kinds) for kind in found]
