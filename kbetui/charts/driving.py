"""When the drives of a session act."""

import math

import numpy as np

from kbetui.session import Session

_BEGUN = 0.05  # of a drive's peak; its intensity is then below a hundredth


def drive_sizes(session: Session, times: np.ndarray) -> np.ndarray:
    """The largest of the drives at these times from 0 on, each relative to its own peak."""
    sizes = np.zeros(len(times))
    for drive in session.system.drives if session.system else ():
        values = np.abs(drive.waveform.complex_at(times)[0])
        values[0] += abs(drive.waveform.kick)
        sizes = np.maximum(sizes, values / (values.max() or 1))
    return sizes


def first_action(session: Session) -> float:
    """The time at which the first drive sets in; infinite if none does."""
    acting = session.times[drive_sizes(session, session.times) > _BEGUN]
    return float(acting[0]) if len(acting) else math.inf
