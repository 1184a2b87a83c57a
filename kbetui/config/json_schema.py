"""A config file as a JSON Schema, for editors."""

from kbetui.config.schema import SECTION_TYPES
from kbetui.config.structure import Json, table_of
from kbetui.config.system import SYSTEM_SECTIONS, SystemConfig

_DRAFT = "http://json-schema.org/draft-07/schema#"  # the one that editors know best


def config_schema() -> Json:
    """The plain spelling of each key. kbetui reads more leniently, and checks more."""
    sections = table_of(SystemConfig).json_schema()["properties"]
    for name, section in SECTION_TYPES.items():
        sections[name] = table_of(section).json_schema()
    no_ring = {"not": {"anyOf": [{"required": ["model"]}, {"required": ["pulse"]}]}}
    return {
        "$schema": _DRAFT,
        "title": "A kbetui config",
        "type": "object",
        "properties": sections,
        "additionalProperties": False,
        "dependencies": dict.fromkeys(SYSTEM_SECTIONS, no_ring),
    }
