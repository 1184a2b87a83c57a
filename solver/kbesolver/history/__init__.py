"""The stored triangle of G, dense or compressed, and its product with the self-energy."""

from typing import Any

from kbesolver.aliases import first_attribute


def __getattr__(name: str) -> Any:
    """This was the path of the dense history."""
    return first_attribute(name, ["kbesolver.history.dense"])
