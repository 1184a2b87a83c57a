"""The commands that build a model in the form: new lattices, and adding, removing and setting."""

from collections.abc import Callable, Iterator
from functools import partial
from string import ascii_uppercase

from kbetui.common.text import user_path
from kbetui.config import building
from kbetui.config.schema import Config, find_key
from kbetui.config.templates import TEMPLATES, from_wannier90, template
from kbetui.config.values import Key
from kbetui.tui.base import Command, Page
from kbetui.tui.dialogs import Prompt
from kbetui.tui.fields import Field

NEW = "new-"  # before a template's name, which a preset may have too
_FILE_KEYS = ".wannier90", ".file"


class Builder:
    """Edits the form's model: `change` puts an edited one in, and `begin` a new, named one."""

    def __init__(
        self,
        page: Page,
        change: Callable[[Config], None],
        begin: Callable[[str, Config], None],
    ) -> None:
        self._page, self._change, self._begin = page, change, begin

    def _applying(self, edit: Callable[[], Config]) -> Callable[[], None]:
        def apply() -> None:
            with self._page.reporting_errors():
                self._change(edit())

        return apply

    def _ask(
        self,
        question: str,
        text: str,
        edit: Callable[[str], Config],
        *options: Field,
        path: bool = False,
    ) -> None:
        prompt = Prompt(
            question, text, lambda answer: self._change(edit(answer)), *options, path=path
        )
        self._page.app.push_screen(prompt)

    def _begin_with(self, name: str) -> None:
        self._begin(f"{NEW}{name.replace(' ', '-')}", template(name))

    def _ask_for_wannier90(self) -> None:
        def accept(text: str) -> None:
            path = user_path(text)
            self._page.call_later(self._begin, path.name, from_wannier90(path))

        self._page.app.push_screen(Prompt("A Wannier90 _hr.dat or _tb.dat", "", accept, path=True))

    def _ask_for_bond(self, config: Config, path: str) -> None:
        assert config.system is not None
        scope = config.system.lattice.scope
        names = (scope.of_green if path.endswith("spin_terms") else scope).names
        a, b = (
            Field(Key("bond", end, name, str, "", choices=names, label=label), name)
            for end, label, name in (
                ("a", "From orbital", names[0]),
                ("b", "To orbital", names[-1]),
            )
        )
        step = building.free_cell(config, path, names[0], names[-1])
        cell = Field(Key("bond", "cell", "", str, "", label="In the cell"), step)
        cell.display = bool(step)

        def edit(value: str) -> Config:
            typed = cell.value if cell.value.startswith("[") else f"[{cell.value}]"
            bond = {"a": a.value, "b": b.value, "cell": typed, "value": value}
            return building.appended(config, path, bond)

        value = {"lattice.hoppings": "-1", "lattice.dipoles": "[0.1, 0, 0]"}.get(path, "0.5")
        self._ask(f"The value of the new {building.BOND_LISTS[path]}", value, edit, a, b, cell)

    def _additions(self, config: Config, names: tuple[str, ...]) -> Iterator[Command]:
        free = [name for name in ascii_uppercase if name not in names and not names[0].isdecimal()]
        name, added = next(iter(free), str(len(names))), partial(building.with_orbital, config)
        yield Command("Add an orbital", partial(self._ask, "The new orbital's name", name, added))
        for path, word in building.BOND_LISTS.items():
            yield Command(f"Add a {word}", partial(self._ask_for_bond, config, path))
        for path, entries in (
            ("drive", building.new_drives(config)),
            ("bath", building.new_baths()),
        ):
            for name, entry in entries.items():
                edit = partial(building.appended, config, path, entry)
                yield Command(f"Add a {path}: {name}", self._applying(edit))
        coulomb = partial(
            config.updated,
            {
                "interaction.coulomb.law": "coulomb",
                "interaction.self_energy": "hartree-fock",
                "interaction.keep_bands": True,
            },
        )
        if config.has_units and not building.value_at(config, "interaction.coulomb"):
            yield Command(
                "Add a long-range V in Hartree-Fock: coulomb",
                self._applying(coulomb),
                words="coulomb keldysh ohno",
            )

    def _removals(self, config: Config, names: tuple[str, ...]) -> Iterator[Command]:
        for place, name in enumerate(names):
            edit = partial(building.without_orbital, config, place)
            yield Command(f"Remove the orbital {name}", self._applying(edit))
        entries = list(building.bonds(config))
        for path, tag in (("drive", "coupling"), ("bath", "kind")):
            tables = enumerate(building.value_at(config, path))
            entries += [(path, place, f"{path} {place}: {table[tag]}") for place, table in tables]
        for path, place, name in entries:
            edit = partial(building.without, config, path, place)
            yield Command(f"Remove the {name}", self._applying(edit))

    def _ask_for(self, config: Config, setting: building.Setting) -> None:
        path = setting.path
        self._ask(
            f"{path}: {setting.help} Empty leaves it out.",
            setting.text,
            lambda text: config.updated({path: text or None}),
            path=path.endswith(_FILE_KEYS),
        )

    def commands(self, config: Config | None) -> Iterator[Command]:
        """The commands that edit the form's `config`, which is None if it is invalid."""
        if config and config.system:
            yield from self._additions(config, config.system.lattice.scope.names)
        for name in TEMPLATES:
            yield Command(
                f"New {name} model", partial(self._begin_with, name), words=name.casefold()
            )
        yield Command("New model from a Wannier90 file", self._ask_for_wannier90)
        if config and config.system:
            yield from self._removals(config, config.system.lattice.scope.names)
            for setting in building.settings(config):
                ask = partial(self._ask_for, config, setting)
                yield Command(
                    f"Set {setting.path}",
                    ask,
                    setting.text[:50],
                    find_key(setting.path).label.casefold(),
                )
