"""What Wannier90's own input, the .win file, says about its output."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kbetui.common.units import BOHR
from kbetui.config.wannier_text import numbers, read_text, refusal


class WannierInput(NamedTuple):
    """`vectors` are in angstrom."""

    vectors: np.ndarray | None = None
    spinors: bool = False
    translate_home_cell: bool = False


def _setting(text: str, name: str) -> str:
    found = re.search(rf"^[ \t]*{name}[ \t:=]+\.?(\w+)", text, re.MULTILINE)
    return found[1] if found else ""


def _unit_cell(path: Path, text: str) -> np.ndarray | None:
    block = r"begin[\s:=]*unit_cell_cart\s*(bohr|ang\w*)?(.*?)end[\s:=]*unit_cell_cart"
    if not (found := re.search(block, text, re.DOTALL)):
        return None
    if len(values := numbers(path, "\n" + found[2].replace(",", " "))) != 9:
        raise refusal(path, f"unit_cell_cart has {len(values)} numbers, not 9")
    return values.reshape(3, 3) * (BOHR if found[1] == "bohr" else 1)


def read_input(path: Path, size: int) -> WannierInput:
    """For a Hamiltonian of so many orbitals."""
    text = read_text(path).lower()
    if (count := _setting(text, "num_wann")).isdecimal() and int(count) != size:
        fault = f"num_wann is {count}, but the Hamiltonian has {size} orbitals"
        raise refusal(path, fault, "is it the input of another model?")
    flags = (_setting(text, name).startswith("t") for name in ("spinors", "translate_home_cell"))
    return WannierInput(_unit_cell(path, text), *flags)
