"""What the convolution asks of a history, wherever and however it is stored."""

from abc import ABC, abstractmethod

import numpy as np

# The `vectors` that pass through a history, each as planes.
LEFT, RIGHT, LEFT_PRODUCT, RIGHT_PRODUCT = range(VECTORS := 4)


class History(ABC):
    """The matrices C(i, j), j < i, of one kind at one momentum, for all rows so far."""

    @abstractmethod
    def append(self, row: np.ndarray) -> None:
        """Add the next row, given as planes."""

    @abstractmethod
    def forget(self, columns: np.ndarray) -> None:
        """Move the first columns into these zeros of the shape (row, a, column, b).

        As many rows go too, and the rest count from 0 again.
        """

    def announce(self, vectors: np.ndarray) -> None:  # noqa: B027
        """`multiply` will follow with these. A history on another rank can start on them."""

    @abstractmethod
    def multiply(self, vectors: np.ndarray) -> None:
        """LEFT_PRODUCT(j) = sum_i LEFT(i) C(i, j), RIGHT_PRODUCT(i) = sum_j C(i, j) RIGHT(j)."""
