"""A saved run, and the physical quantities that follow from its G. Each module has one kind."""

import os

from kbetui.common.text import user_path
from kbetui.config.values import argument
from kbetui.session.optics import OpticsOfRun
from kbetui.session.spectra import SpectraOfRun


class Session(OpticsOfRun, SpectraOfRun):
    """Use `open_session`. Arrays have one entry per momentum, in the order of `momenta`."""


def open_session(path: str | os.PathLike[str], fit: int | None = None) -> Session:
    """Open a session file, best in a `with` block.

    Parameters
    ----------
    path : the file.
    fit : which of its fits to show, counted from 1; the latest by default.
    """
    return Session(user_path(path), None if fit is None else argument("fit", fit, int))
