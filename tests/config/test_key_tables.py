"""The docs' tables of keys against the schema. KBETUI_NEW_SNAPSHOTS=1 writes them anew."""

import os
import re
from dataclasses import MISSING, replace

import pytest

from kbetui.charts.notation import symbols
from kbetui.config.baths import BathSection
from kbetui.config.drives import DriveSection
from kbetui.config.schema import KEYS
from kbetui.config.structure import Table, table_of
from kbetui.config.system import SystemConfig
from support import ROOT

MARKED_TABLE = re.compile(r"(<!-- from the schema: (.*) -->\n\n)(?:\|.*\n)+")


def typeset(cell):
    """With Greek letters, except in code and in links."""
    parts = re.split(r"(`[^`]*`|\]\([^)]*\))", cell.replace("|", r"\|"))
    return "".join(part if place % 2 else symbols(part) for place, part in enumerate(parts))


def markdown(titles, rows):
    lines = [" | ".join(map(typeset, row)) for row in [titles, *rows]]
    header, *body = (f"| {line} |\n" for line in lines)
    return "".join([header, "|---" * len(titles) + "|\n", *body])


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)


def default(key):
    if key.implied is not None:
        return str(key.implied).removesuffix(".0")
    if key.default in (MISSING, ()) or (key.default is None and key.path not in KEYS):
        return ""
    return key.format(key.default).removesuffix(".0")


def meaning(key):
    text = key.description
    if key.choices:
        text += f" One of {quoted(key.choices)}."
    return text


def spellings(key):
    return " or ".join(f"`{name}`" for name in (key.name, *key.aliases))


def key_table(keys):
    rows = [(f"`{key.path}`", default(key), meaning(key)) for key in keys]
    return markdown(["key", "default", "meaning"], rows)


def keys_in(table, path):
    for name, key in table.keys.items():
        yield replace(key, section=path)
        if isinstance(inner := table.members[name], Table):
            yield from keys_in(inner, f"{path}.{name}")


def keys_of(*sections):
    members = table_of(SystemConfig).members
    return [key for name in sections for key in keys_in(members[name], name)]


def variants_keys(section):
    """What each means. Whether it is needed, and its default, depend on the variant."""
    table = table_of(section)
    keys = [key for name, key in table.keys.items() if name not in table.tags]
    return markdown(["key", "meaning"], [(f"`{key.name}`", meaning(key)) for key in keys])


def variant_rows(section, tag):
    for word, variant in table_of(section).tags[tag].variants.items():
        keys = variant.keys.values()
        needed = [key for key in keys if key.default is MISSING or key.needed]
        optional = [
            f"{spellings(key)} ({default(key)})" if default(key) else spellings(key)
            for key in keys
            if key not in needed
        ]
        yield [
            f"`{word}`",
            variant.section.summary,
            ", ".join(map(spellings, needed)),
            ", ".join(optional),
        ]


def variant_table(section, tag, title):
    return markdown([f"`{tag}`", title, "needs", "takes (default)"], variant_rows(section, tag))


def bath_table():
    rows = list(variant_rows(BathSection, "kind"))
    for row, variant in zip(
        rows, table_of(BathSection).tags["kind"].variants.values(), strict=True
    ):
        term = variant.section.term
        broken = [law for law in ("number", "energy") if not getattr(term, f"keeps_{law}")]
        row.append(", ".join(broken) or "nothing")
    return markdown(["`kind`", "is", "needs", "takes (default)", "breaks"], rows)


PAGES = {
    "reference.md": {"plain keys": key_table(KEYS.values())},
    "model-keys.md": {
        "lattice": key_table(keys_of("lattice")),
        "interaction and start": key_table(keys_of("interaction", "start")),
        "baths": bath_table(),
        "keys of a bath": variants_keys(BathSection),
        "couplings": variant_table(DriveSection, "coupling", "effect"),
        "shapes": variant_table(DriveSection, "shape", "f(t) is `amplitude` times"),
        "keys of a drive": variants_keys(DriveSection),
    },
}


@pytest.mark.parametrize("name", PAGES)
def test_the_tables_are_those_of_the_schema(name):
    page, tables = ROOT / "docs" / name, PAGES[name]
    text = page.read_text()
    assert [found[2] for found in MARKED_TABLE.finditer(text)] == list(tables)
    current = MARKED_TABLE.sub(lambda found: found[1] + tables[found[2]], text)
    if os.environ.get("KBETUI_NEW_SNAPSHOTS"):
        page.write_text(current)
    assert page.read_text() == current
