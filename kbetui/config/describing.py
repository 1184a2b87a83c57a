"""A config's model in a few words."""

from kbetui.config.schema import Config


def model_rows(config: Config) -> dict[str, str]:
    """Empty for imported data."""
    return config.physics.rows() if config.physics else {}


def model_label(config: Config) -> str:
    return config.physics.label if config.physics else "imported"
