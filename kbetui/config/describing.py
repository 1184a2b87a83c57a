"""A config's model in a few words."""

from kbetui.config.schema import Config


def model_rows(config: Config) -> dict[str, str]:
    """Empty for imported data."""
    return config.physics.rows() if config.physics else {}


def model_label(config: Config) -> str:
    return config.physics.label if config.physics else "imported"


def model_name(config: Config) -> str:
    """For the file of a model that has no name of its own."""
    if (system := config.system) is None:
        return "ring"
    if grid := system.lattice.grid:
        return f"{'lattice' if len(grid) > 1 else 'chain'}-{'x'.join(map(str, grid))}"
    return "bethe" if system.is_bethe else "dot" if system.built.leads else "cluster"
