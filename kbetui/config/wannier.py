"""Wannier90's _hr.dat and _tb.dat, with their _wsvec.dat, _r.dat, _centres.xyz and .win."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kbetui.common.limits import MAX_HOPPINGS, MAX_ORBITALS
from kbetui.config.matrix_elements import FARTHEST_CELL
from kbetui.config.wannier_input import WannierInput, read_input
from kbetui.config.wannier_text import (
    beside,
    hamiltonians_beside,
    mended,
    numbers,
    read_text,
    refusal,
)

Cell = tuple[int, ...]
_HEAD_BYTES = 4096
_MOST_ROWS = 20 * MAX_HOPPINGS  # each bond has two, and many may be zero
TRANSLATED = (
    "the .win has translate_home_cell, which moves the centres in the _centres.xyz but not the "
    "hoppings, so the orbitals' places are not known"
)


@dataclass(frozen=True)
class WannierModel:
    """h(R), with the weights divided out. The rest is Cartesian: the lattice `vectors`, the
    orbitals' `centres`, and the position operator's `moments` r(R), each as (n, n, axis).

    With `has_spinors`, both spins are among its orbitals. `source` names what was read.
    """

    by_cell: dict[Cell, np.ndarray]
    vectors: np.ndarray | None = None
    centres: np.ndarray | None = None
    moments: dict[Cell, np.ndarray] | None = None
    warnings: list[str] = field(default_factory=list)
    has_spinors: bool = False
    source: str = ""


def _whole(path: Path, values: np.ndarray, low: float, high: float, what: str) -> np.ndarray:
    if not ((values == values.round()) & (low <= values) & (values <= high)).all():
        raise refusal(path, f"{what} must be whole numbers from {low:g} to {high:g}")
    return values.astype(int)


def _truncated(path: Path, what: str) -> Exception:
    return refusal(path, f"the file is truncated: it ends in {what}")


def _header(path: Path) -> tuple[int, int, int]:
    """The count of numbers before the weights, of the orbitals and of the cells."""
    lines = [line for line in read_text(path, _HEAD_BYTES).split("\n")[1:6] if line.strip()]
    has_vectors = bool(lines) and len(mended(lines[0]).split()) == 3
    length = 11 if has_vectors else 2
    head = numbers(path, "\n".join(read_text(path, _HEAD_BYTES).split("\n")[:-1]))
    if len(head) < length:
        raise _truncated(path, "its header")
    size, count = _whole(path, head[length - 2 : length], 1, 1e6, "its two counts").tolist()
    if size > MAX_ORBITALS:
        raise refusal(path, f"it has {size} orbitals; the limit is {MAX_ORBITALS}")
    if count * size**2 > _MOST_ROWS:
        text = f"it has {count * size**2 // 2} hoppings; the limit is {MAX_HOPPINGS}"
        raise refusal(path, text, "write it from a coarser k-mesh")
    return length, size, count


def _block_rows(
    path: Path, text: str, size: int, count: int
) -> tuple[np.ndarray, np.ndarray, list[Cell]]:
    """A _tb.dat's rows R1 R2 R3 m n with the values of h and of the position, and its cells."""
    lines = [words for line in mended(text).split("\n")[1:] if (words := line.split())][5:]
    first = int(np.searchsorted(np.cumsum([len(words) for words in lines[:count]]), count)) + 1
    cells: list[list[str]] = []
    rows: dict[int, list[list[str]]] = {4: [], 8: []}
    for words in lines[first:]:
        if len(words) == 3:
            cells.append(words)
        elif cells and len(words) == (4 if len(cells) <= count else 8):
            rows[len(words)].append(cells[-1] + words)
        else:
            raise refusal(path, f"the file is truncated or damaged at the row {' '.join(words)!r}")
    if len(cells) != 2 * count:
        raise _truncated(path, "the Hamiltonian" if len(cells) <= count else "the positions")
    last = sum(row[:3] == cells[-1] for row in rows[8])
    if count > 1 and last < size**2 and len(rows[8]) - last == (count - 1) * size**2:
        raise _truncated(path, "its last block of positions")
    energies, moments = (np.array(rows[width], float).reshape(-1, 3 + width) for width in rows)
    return energies, moments, list(map(tuple, np.array(cells[:count], float).astype(int).tolist()))


def _places(path: Path, rows: np.ndarray, size: int) -> np.ndarray:
    """R1 R2 R3 m n of each row, which must not come twice."""
    cells = _whole(path, rows[:, :3], -FARTHEST_CELL, FARTHEST_CELL, "the cells")
    places = np.hstack([cells, _whole(path, rows[:, 3:5], 1, size, "the orbitals")])
    codes = _codes(places)
    order = np.argsort(codes, kind="stable")
    if len(again := order[1:][np.diff(codes[order]) == 0]):
        *cell, m, n = places[again.min()].tolist()
        raise refusal(path, f"the row of R = {tuple(cell)}, m = {m}, n = {n} comes twice")
    return places


def _codes(places: np.ndarray) -> np.ndarray:
    """One number for each row of small whole numbers."""
    return np.asarray(places @ (4 * FARTHEST_CELL) ** np.arange(places.shape[1]))


def _cells_in_order(path: Path, places: np.ndarray, weights: np.ndarray) -> list[Cell]:
    """The cells that the weights belong to. Other programs leave out the rows that are zero."""
    firsts = np.sort(np.unique(_codes(places[:, :3]), return_index=True)[1])
    cells: list[Cell] = list(map(tuple, places[firsts, :3].tolist()))
    lacking = len(weights) - len(cells)
    if lacking == 1 and (0, 0, 0) not in cells and cells == sorted(cells):
        return sorted([*cells, (0, 0, 0)])
    if lacking < 0 or (lacking and np.ptp(weights)):
        text = f"it has {len(cells)} cells, where its header says {len(weights)}"
        cause = ": it is truncated, or lacks cells of zeros, whose weights cannot be told"
        raise refusal(path, text + cause * (lacking > 0))
    return cells


def _shifts(path: Path) -> dict[Cell, np.ndarray]:
    values = _whole(
        path, numbers(path, read_text(path)), -FARTHEST_CELL, FARTHEST_CELL, "its entries"
    )
    shifts, at = {}, 0
    while at < len(values):
        *place, count = values[at : at + 6].tolist()
        if len(place) < 5 or not 0 < 3 * count <= len(values) - at - 6:
            raise _truncated(path, "an entry")
        shifts[tuple(place)] = values[at + 6 : at + 6 + 3 * count].reshape(-1, 3)
        at += 6 + 3 * count
    return shifts


def _by_cell(
    path: Path, rows: np.ndarray, size: int, weight_of: dict[Cell, int], wsvec: Path | None
) -> dict[Cell, np.ndarray]:
    """Each matrix, averaged over the images of its cell, as (n, n, value).

    The rows are R1 R2 R3 m n, and re and im of each value.
    """
    places, values = rows[:, :5].astype(int), rows[:, 5::2] + 1j * rows[:, 6::2]
    _, firsts, which = np.unique(_codes(places[:, :3]), return_index=True, return_inverse=True)
    weights = np.array([weight_of[tuple(cell)] for cell in places[firsts, :3].tolist()])
    values = values / weights[which, None]
    if wsvec and len(places):
        shifts = _shifts(wsvec)
        try:
            images = [shifts[tuple(place)] for place in places.tolist()]
        except KeyError as lacking:
            *cell, m, n = lacking.args[0]
            text = f"{wsvec.name} is truncated: it lacks R = {tuple(cell)}, m = {m}, n = {n}"
            raise refusal(path, text) from None
        counts = list(map(len, images))
        places, values = (
            np.repeat(places, counts, axis=0),
            np.repeat(values / np.array(counts)[:, None], counts, axis=0),
        )
        places[:, :3] += np.concatenate(images)
        _, firsts, which = np.unique(_codes(places[:, :3]), return_index=True, return_inverse=True)
    matrices = np.zeros((len(firsts), size, size, values.shape[1]), complex)
    np.add.at(matrices, (which, places[:, 3] - 1, places[:, 4] - 1), values)
    by_cell = dict(zip(map(tuple, places[firsts, :3].tolist()), matrices, strict=True))
    return {(0, 0, 0): np.zeros(matrices.shape[1:], complex)} | by_cell


def _require_hermitian(path: Path, by_cell: dict[Cell, np.ndarray]) -> None:
    nothing = 0 * by_cell[0, 0, 0]
    partners = np.array([by_cell.get((-x, -y, -z), nothing) for x, y, z in by_cell])
    deviations = np.abs(np.array(list(by_cell.values())) - partners.conj().swapaxes(1, 2))
    if deviations.max() > 1e-4:
        cell = list(by_cell)[deviations.max(axis=(1, 2)).argmax()]
        raise refusal(
            path, f"h(R) at R = {cell} is not the adjoint of h(-R); is the file truncated?"
        )


def _position_rows(path: Path, size: int) -> np.ndarray:
    """Of a _r.dat: R1 R2 R3 m n, and re and im along each axis. Old ones count no cells."""
    values = numbers(path, read_text(path))
    head = len(values) % 11
    if head not in (1, 2) or len(values) == head:
        raise _truncated(path, "a row")
    if values[0] != size:
        raise refusal(path, f"it has {values[0]:g} orbitals, but the Hamiltonian has {size}")
    rows = values[head:].reshape(-1, 11)
    if head == 2 and len(rows) != values[1] * size**2:
        raise refusal(
            path, f"it is truncated: {len(rows)} rows of {values[1] * size**2:g} are there"
        )
    return rows


def _own_positions(path: Path, rows: np.ndarray, size: int) -> np.ndarray:
    """The centres that the position operator's rows tell."""
    places, centres = _places(path, rows, size), np.zeros((size, 3))
    own = ~places[:, :3].any(axis=1) & (places[:, 3] == places[:, 4])
    centres[places[own, 3] - 1] = rows[own, 5::2]
    return centres


def _centres(path: Path, size: int) -> np.ndarray:
    """Their lines begin with X; the atoms follow."""
    lines = [line.split(None, 1) for line in read_text(path).split("\n")[2:]]
    values = numbers(path, "\n" + " ".join(line[-1] for line in lines if line[:1] == ["X"]))
    if len(values) != 3 * size:
        raise refusal(path, f"it has {len(values) // 3} centres, for {size} orbitals")
    return values.reshape(size, 3)


def _stray_shifts(path: Path) -> list[str]:
    """A _wsvec.dat that no Hamiltonian beside it claims may belong to a renamed file."""
    claimed = {beside(other, "wsvec") for other in hamiltonians_beside(path)}
    found = (
        other for other in path.parent.iterdir() if re.search(r"wsvec\.dat", other.name.lower())
    )
    stray = [other.name for other in found if other not in claimed]
    remedy = "if it is this file's, name the two SEED_hr.dat and SEED_wsvec.dat"
    return [f"{name} beside {path.name} is not used; {remedy}" for name in sorted(stray)[:1]]


def _require_few(path: Path, rows: np.ndarray, size: int, dimensions: int) -> None:
    """Before the slow work. Rows that the grid's lack of a direction would merge do not count."""
    own = rows[:, 5:7].any(axis=1) & ~rows[:, dimensions:3].any(axis=1)
    if (count := (np.count_nonzero(own) - size) // 2) > MAX_HOPPINGS:
        raise refusal(path, f"it has {count} hoppings or more; the limit is {MAX_HOPPINGS}")


def read_wannier90(path: Path, dimensions: int = 3) -> WannierModel:
    length, size, count = _header(path)
    values = numbers(path, text := read_text(path))
    if len(values) < length + count:
        raise _truncated(path, "the weights")
    weights = _whole(path, values[length : length + count], 1, 1e4, "the weights")
    files = {kind: beside(path, kind) for kind in ("win", "r", "centres", "wsvec")}
    given = read_input(files["win"], size) if files["win"] else WannierInput()
    vectors, centres, moments, warnings = given.vectors, None, None, []
    if length > 2:
        rows, moments, cells = _block_rows(path, text, size, count)
        _require_few(path, rows, size, dimensions)
        _places(path, rows, size)
        vectors, centres = values[:9].reshape(3, 3), _own_positions(path, moments, size)
        files["r"] = files["centres"] = None
    else:
        if (len(values) - length - count) % 7 or len(values) == length + count:
            raise _truncated(path, "a row")
        rows = values[length + count :].reshape(-1, 7)
        _require_few(path, rows, size, dimensions)
        cells = _cells_in_order(path, _places(path, rows, size), weights)
    weight_of = dict(zip(cells, weights.tolist(), strict=False))
    if files["r"]:
        moments = _position_rows(files["r"], size)
        centres, files["centres"] = _own_positions(files["r"], moments, size), None
        moments = moments[moments[:, 5:].any(axis=1)]
        if lacking := set(map(tuple, moments[:, :3].astype(int).tolist())) - weight_of.keys():
            raise refusal(files["r"], f"it has the cell {min(lacking)}, which {path.name} lacks")
    elif files["centres"] and given.translate_home_cell:
        files["centres"], warnings = None, [TRANSLATED]
    elif files["centres"]:
        centres = _centres(files["centres"], size)
    wsvec = files["wsvec"]
    by_cell = {cell: h[..., 0] for cell, h in _by_cell(path, rows, size, weight_of, wsvec).items()}
    _require_hermitian(path, by_cell)
    operator = None if moments is None else _by_cell(path, moments, size, weight_of, wsvec)
    warnings += [] if wsvec else _stray_shifts(path)
    source = ", ".join(file.name for file in (path, *files.values()) if file)
    return WannierModel(by_cell, vectors, centres, operator, warnings, given.spinors, source)
