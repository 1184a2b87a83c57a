"""A saved run, and the physical quantities that follow from its G. Each module has one kind."""

from __future__ import annotations

import html
import os
from typing import TYPE_CHECKING, Any

from kbetui.common.text import user_path
from kbetui.config.values import argument
from kbetui.session.optics import OpticsOfRun
from kbetui.session.spectra import SpectraOfRun
from kbetui.storage.reader import reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Session(OpticsOfRun, SpectraOfRun):
    """Use `open_session`. Arrays have one entry per momentum, in the order of `momenta`."""

    # What these show is built on a session, so it is imported late.

    def plot(self, name: str, view: str | None = None, **options: Any) -> Figure:
        """The matplotlib figure of a chart. `kbetui.plot` explains the arguments."""
        from kbetui.studies.plotting import plot

        return plot(self, name, view, **options)

    def to_xarray(self, *names: str) -> Dataset:
        """These quantities with named axes and units; by default all observables in time.

        Parameters
        ----------
        names : any `observable`, "cartesian_current", "order", "density", "band_occupations",
            "spectrum", "response" or "emission". Errors come along, as "energy_error" does.
        """
        from kbetui.studies.labelled import dataset

        return dataset(self, names)

    def summary(self) -> str:
        """What `kbetui info` prints."""
        from kbetui.studies.summary import summary_text

        with reading(self.path):
            return summary_text(self)

    def __repr__(self) -> str:
        return f"<Session {str(self.path)!r}, {self.status if self.stored.is_open else 'closed'}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary() if self.stored.is_open else repr(self))}</pre>"


def open_session(path: str | os.PathLike[str], fit: int | None = None) -> Session:
    """Open a session file, best in a `with` block.

    Parameters
    ----------
    path : the file.
    fit : which of its fits to show, counted from 1; the latest by default.
    """
    return Session(user_path(path), None if fit is None else argument("fit", fit, int))
