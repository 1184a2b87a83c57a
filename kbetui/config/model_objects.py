"""The models of PythTB and TBmodels. Neither package is imported."""

from collections import defaultdict
from typing import Any

import numpy as np

from kbetui.config.wannier import Cell, WannierModel
from kbetui.errors import InputError

_PATH = "lattice.hamiltonian"


def _cell(steps: Any) -> Cell:
    return tuple(map(int, [*steps, 0, 0, 0][:3]))


def _completed(halves: dict[Cell, np.ndarray]) -> dict[Cell, np.ndarray]:
    """h(R), from blocks that their adjoints are still to be added to."""
    by_cell: dict[Cell, Any] = defaultdict(int, halves)
    for cell, block in halves.items():
        opposite = tuple(-step for step in cell)
        by_cell[opposite] = by_cell[opposite] + block.conj().T
    return dict(by_cell)


def _pythtb_terms(model: Any) -> tuple[Any, list[Any], list[int]]:
    """The on-site energies, the hoppings as (value, a, b, perhaps R), and the periodic axes."""
    if not hasattr(model, "hoppings"):  # version 1 offers no public way to these
        return model._site_energies, model._hoppings, list(model._per)
    if names := sorted({name for term in model.parameters for name in term["names"]}):
        text = f"the model has no value for {', '.join(names)}"
        raise InputError(text, _PATH, hint="give model.with_parameters(...)")
    keys = "amplitude", "from_orbital", "to_orbital", "lattice_vector"
    hoppings = [[term[key] for key in keys if key in term] for term in model.hoppings]
    return model.onsite, hoppings, list(model.periodic_dirs)


def _of_pythtb(model: Any) -> WannierModel:
    onsite, hoppings, periodic = _pythtb_terms(model)
    count, spins = len(onsite), 2 if np.ndim(onsite) > 1 else 1
    halves: dict[Cell, np.ndarray] = defaultdict(lambda: np.zeros((count, spins) * 2, complex))
    for a, energy in enumerate(onsite):
        halves[0, 0, 0][a, :, a] += energy / 2
    for value, a, b, *steps in hoppings:
        halves[_cell(np.array(steps[0])[periodic] if steps else ())][a, :, b] += value
    by_cell = _completed({cell: h.reshape(count * spins, -1) for cell, h in halves.items()})
    is_new = hasattr(model, "lat_vecs")
    vectors, places = (model.lat_vecs, model.orb_vecs) if is_new else (model._lat, model._orb)
    centres = np.repeat(places @ vectors, spins, axis=0)
    return WannierModel(by_cell, vectors[periodic], centres, None, [], spins == 2, "PythTB")


def _of_tbmodels(model: Any) -> WannierModel:
    halves: dict[Cell, np.ndarray] = {(0, 0, 0): np.zeros((model.size, model.size), complex)}
    for steps, block in model.hop.items():
        halves[_cell(steps)] = np.asarray(block.toarray() if hasattr(block, "toarray") else block)
    vectors = np.eye(model.dim) if model.uc is None else np.asarray(model.uc, float)
    warnings = ["the model has no unit cell, so it is taken as cubic"] * (model.uc is None)
    centres = np.asarray(model.pos) @ vectors
    return WannierModel(_completed(halves), vectors, centres, None, warnings, False, "TBmodels")


def read_model_object(model: Any) -> WannierModel | None:
    """None for anything else."""
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    read = _of_pythtb if "pythtb" in packages else _of_tbmodels if "tbmodels" in packages else None
    try:
        found = read(model) if read else None
    except AttributeError:
        text = f"cannot read this {type(model).__name__}; it takes a tight-binding model"
        raise InputError(text, _PATH, hint="give a mapping of each R to h(R)") from None
    if found and np.asarray(found.vectors).shape[1] > 3:
        raise InputError("the model has more than 3 dimensions", _PATH)
    return found
