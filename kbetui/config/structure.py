"""The walk over a section's types: lenient reading, writing back, paths and the JSON Schema.

Each annotation becomes a `ValueType`. `Annotated[..., SomeValueType]` names one outright.
"""

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, fields, replace
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from kbetui.common.text import with_odd_numbers_quoted
from kbetui.common.units import Measured, units_of
from kbetui.config.sections import Scope, Section, TaggedSection, Variant
from kbetui.config.values import SHOWN_LETTERS, Key
from kbetui.errors import InputError

Json = dict[str, Any]
_JSON_TYPES = {float: "number", int: "integer", bool: "boolean", str: "string"}
_PLAIN_TYPES = {float, int, list, dict}
_NAMED_AS_EXAMPLES = 4  # keys of a table, where something else stands in its place


def plain(value: Any) -> Any:
    """A list or a Python number, in place of an array, a tuple, or TOML given as text."""
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        try:
            return tomllib.loads(f"value = {with_odd_numbers_quoted(value)}")["value"]
        except tomllib.TOMLDecodeError:
            return value
    return list(value) if isinstance(value, tuple | Iterator) else value


def listed(value: Any, path: str, count: int | None = None, of: str = "") -> list[Any]:
    """The entries of a list. With a `count`, there must be that many, one for each `of`."""
    value = plain(value)
    if not isinstance(value, list):
        raise InputError(f"must be a list, not {repr(value)[:SHOWN_LETTERS]}", path)
    if count is not None and len(value) != count:
        raise InputError(f"needs {count} entries, one for each {of}, not {len(value)}", path)
    return value


class ValueType:
    """The values that a key takes, or an entry of its list. `hint` is their annotation."""

    is_list = False

    def __init__(self, key: Key, hint: Any) -> None:
        self.key = key

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        """The typed value, from however it was given. An error names `path`."""
        raise NotImplementedError

    def write(self, value: Any) -> Any:
        """The inverse of `read`, as data for JSON and TOML."""
        return value

    def json_schema(self) -> Json:
        raise NotImplementedError

    def child(self, part: str, path: str) -> tuple[str, ValueType]:
        """The proper spelling of the next part of a path, and the type that lies there."""
        raise InputError(f"there is no entry {part!r}", path)


class Single(ValueType):
    """A number, a truth value, or one of a few words."""

    def __init__(self, key: Key, hint: Any) -> None:
        if get_origin(hint) is Literal:
            self.key = replace(key, kind=str, choices=get_args(hint))
        else:
            self.key = replace(key, kind=hint)
        self._number = hint if hint in (int, float) else None

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        if type(value) is self._number and self.key.low <= value <= self.key.high:
            return value  # a large lattice has a million of these
        parsed = self.key.parse(plain(value), path)
        if isinstance(parsed, Measured) and not (scope.has_units or self.key.is_angle):
            hint = 'set lattice.units = "ev-angstrom" if its plain numbers are in those'
            raise InputError(
                f"{parsed.text!r} needs a model that declares its units", path, hint=hint
            )
        return parsed

    def json_schema(self) -> Json:
        key = self.key
        schema: Json = {"type": _JSON_TYPES[key.kind]}
        if key.choices:
            schema["enum"] = list(key.choices)
        if self._number:
            schema |= {"minimum": key.low, "maximum": key.high}
        words = (*key.words, key.unset) if key.default is None else key.words
        others: list[Json] = [{"const": word} for word in words]
        if key.quantity:
            units = "|".join(map(re.escape, units_of(key.quantity)))
            others.append({"type": "string", "pattern": f"^[-+.0-9eE]+ ?({units})$"})
        return {"anyOf": [schema, *others]} if others else schema


class Note(ValueType):
    """Any text."""

    def __init__(self, key: Key, hint: Any) -> None:
        self.key = replace(key, kind=str)

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        return str(value)

    def json_schema(self) -> Json:
        return {"type": "string"}


class FileName(Note):
    """In a config file, it counts from the folder of that file."""


class ListOf(ValueType):
    is_list = True
    counted = ""  # what there is one entry for

    def __init__(self, key: Key, hint: Any) -> None:
        self.entry = value_type(replace(key, default=MISSING), get_args(hint)[0])
        self.key = self.entry.key

    def count(self, scope: Scope) -> int | None:
        return None

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        given = listed(value, path, self.count(scope), self.counted)
        if len(given) > self.key.most:
            raise InputError(f"has {len(given)} entries; the limit is {self.key.most}", path)
        entries = enumerate(given)
        return tuple([self.entry.read(entry, f"{path}.{place}", scope) for place, entry in entries])

    def write(self, value: Any) -> Any:
        return [self.entry.write(entry) for entry in value]

    def json_schema(self) -> Json:
        return {"type": "array", "items": self.entry.json_schema()}

    def child(self, part: str, path: str) -> tuple[str, ValueType]:
        return part, self.entry  # whether there is such an entry, only the list can tell


class WordSet(ListOf):
    """Some of a few words, as a list or with commas between them. "none" and "all" serve too."""

    def __init__(self, key: Key, hint: Any) -> None:
        super().__init__(key, hint)
        self.key = replace(key, kind=tuple, words=self.entry.key.choices)

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        if isinstance(value := plain(value), str):
            words = re.findall(r"[^][\s,+\"']+", value.casefold())
            value = {("none",): [], ("all",): list(self.key.words)}.get(tuple(words), words)
        given = super().read(value, path, scope)
        return tuple(word for word in self.key.words if word in given)


class SingleOrList(ValueType):
    def __init__(self, key: Key, hint: Any) -> None:
        options = [option for option in get_args(hint) if option is not NoneType]
        self._single, self._list = (value_type(key, option) for option in options)
        self.key = self._single.key

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        value = plain(value)
        return (self._list if isinstance(value, list) else self._single).read(value, path, scope)

    def write(self, value: Any) -> Any:
        return (self._list if isinstance(value, tuple) else self._single).write(value)

    def json_schema(self) -> Json:
        return {"anyOf": [self._single.json_schema(), self._list.json_schema()]}

    def child(self, part: str, path: str) -> tuple[str, ValueType]:
        return self._list.child(part, path)


class Table(ValueType):
    """A `Section`. `keys` are its keys as declared, and `members` their types."""

    def __init__(self, key: Key, hint: Any) -> None:
        self.key = key
        self.section = hint
        self.keys: dict[str, Key] = {}
        self.members: dict[str, ValueType] = {}
        self._spellings: dict[str, str] = {}
        self._needed: list[str] = []
        hints = get_type_hints(hint, include_extras=True)
        for field in fields(hint):
            if field.metadata:
                declared = Key("", field.name, field.default, float, **field.metadata)
                member = value_type(declared, hints[field.name])
                self._add(replace(member.key, default=field.default), member)
                if field.default is MISSING:
                    self._needed.append(field.name)

    def _add(self, key: Key, member: ValueType) -> None:
        self.keys[key.name] = key
        self.members[key.name] = member
        self._spellings |= {name.casefold(): key.name for name in (key.name, *key.aliases)}

    def proper_name(self, name: object, path: str) -> str:
        """A key of the table at `path`, from any letter case or alias."""
        folded = str(name).casefold()
        if folded in self._spellings:
            return self._spellings[folded]
        if close := difflib.get_close_matches(folded, self._spellings, 1):
            hint = f"did you mean {self._spellings[close[0]]}?"
        else:
            hint = f"it takes {', '.join(self.keys)}"
        raise InputError("unknown key", f"{path}.{name}", hint=hint)

    def given(self, value: Any, path: str) -> dict[str, Any]:
        """The unread values by their proper names."""
        value = plain(value)
        if not isinstance(value, dict | Mapping):
            examples = self._needed or list(self.keys)[:_NAMED_AS_EXAMPLES]
            raise InputError(f"must be a table with {', '.join(examples)}", path)
        given = {}
        for name, entry in value.items():
            if name not in self.keys:
                name = self.proper_name(name, path)
            if name in given:
                raise InputError("is set twice", f"{path}.{name}")
            given[name] = entry
        if self.section.omits_unset:
            return {name: entry for name, entry in given.items() if entry is not None}
        return given

    def require(self, given: Mapping[str, Any], path: str) -> None:
        for name in self._needed:
            if name not in given:
                raise InputError("is missing", f"{path}.{name}")

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        return self.read_given(
            self.section.expanded(self.given(value, path), path, scope), path, scope
        )

    def read_given(self, given: Mapping[str, Any], path: str, scope: Scope) -> Any:
        self.require(given, path)
        values = {
            name: member.read(given[name], f"{path}.{name}", scope)
            for name, member in self.members.items()
            if name in given
        }
        return self.section(**values).checked(path, scope)

    def values_of(self, section: Any) -> Mapping[str, Any]:
        """The typed values by their keys' names."""
        return vars(section)

    def write(self, value: Any) -> Any:
        values = self.values_of(value)
        table = {}
        for name, member in self.members.items():
            if values.get(name) is not None:
                table[name] = member.write(values[name])
            elif not self.section.omits_unset:
                table[name] = None
        return table

    def json_schema(self) -> Json:
        properties: Json = {}
        for name, key in self.keys.items():
            schema = {"title": key.label, "description": key.description}
            default = key.implied if key.default is None else key.default
            is_number = isinstance(default, int | float) and not self.members[name].is_list
            if is_number or default in key.choices:
                schema["default"] = default
            schema |= self.members[name].json_schema()
            properties |= dict.fromkeys((name, *key.aliases), schema)
        table: Json = {"type": "object", "properties": properties, "additionalProperties": False}
        for name in [*self._needed, *(name for name, key in self.keys.items() if key.needed)]:
            if aliases := self.keys[name].aliases:
                spellings = [{"required": [spelling]} for spelling in (name, *aliases)]
                table.setdefault("allOf", []).append({"oneOf": spellings})
            else:
                table.setdefault("required", []).append(name)
        return table

    def child(self, part: str, path: str) -> tuple[str, ValueType]:
        name = self.proper_name(part, path)
        return name, self.members[name]


class Tag(Single):
    """A union of `Variant`s, as the word that chooses one."""

    def __init__(self, key: Key, hint: Any) -> None:
        self.variants = {variant.tag: table_of(variant) for variant in get_args(hint)}
        self.key = replace(key, kind=str, choices=tuple(self.variants))
        self._number = None

    def write(self, value: Any) -> Any:
        return value.tag


class TaggedTable(Table):
    """A `TaggedSection`. Its keys are the tags, and those of all their variants."""

    def __init__(self, key: Key, hint: Any) -> None:
        super().__init__(key, hint)
        self.tags = {name: tag for name, tag in self.members.items() if isinstance(tag, Tag)}
        self.keeps_idle = any(field.name == "idle" for field in fields(hint))
        declared = [
            (variant.keys[name], member)
            for tag in self.tags.values()
            for variant in tag.variants.values()
            for name, member in variant.members.items()
        ]
        # Numbers come before lists, in a file and in the form.
        for variants_key, member in sorted(declared, key=lambda pair: pair[1].is_list):
            first = self.keys.get(variants_key.name, variants_key)
            aliases = tuple(dict.fromkeys(first.aliases + variants_key.aliases))
            self._add(replace(first, aliases=aliases), self.members.get(first.name, member))

    def chosen(self, words: Mapping[str, Any]) -> dict[str, Table]:
        """The variant that each tag names."""
        return {name: tag.variants[words[name]] for name, tag in self.tags.items()}

    def unused(self, words: Mapping[str, Any]) -> list[str]:
        """The keys that belong to none of the chosen variants."""
        used = {name for variant in self.chosen(words).values() for name in variant.keys}
        return [name for name in self.keys if name not in used and name not in self.tags]

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        value = plain(value)
        given = self.section.expanded(self.given(value, path), path, scope)
        for name, tag in self.tags.items():
            if name in given:
                word = tag.read(given[name], f"{path}.{name}", scope)
                given = tag.variants[word].section.implies | given
        self.require(given, path)
        words = {
            name: tag.read(given[name], f"{path}.{name}", scope) for name, tag in self.tags.items()
        }
        if not self.keeps_idle:
            self._refuse_other_variants(value, words, path)
        values = {
            name: variant.read_given(given, path, scope)
            for name, variant in self.chosen(words).items()
        }
        if self.keeps_idle:
            values["idle"] = tuple(
                (name, self.members[name].read(given[name], f"{path}.{name}", scope))
                for name in self.unused(words)
                if name in given
            )
        return self.section(**values).checked(path, scope)

    def _refuse_other_variants(
        self, table: Mapping[str, Any], words: Mapping[str, str], path: str
    ) -> None:
        """By the spellings as given, since an alias belongs to one variant alone."""
        keys = [self.keys[name] for name in self.tags]
        for variant in self.chosen(words).values():
            keys += variant.keys.values()
        taken = {name.casefold() for key in keys for name in (key.name, *key.aliases)}
        for name, entry in table.items():
            if entry is not None and name.casefold() not in taken:
                hint = f"it takes {', '.join(key.name for key in keys)}"
                raise InputError("unknown key", f"{path}.{name}", hint=hint)

    def values_of(self, section: Any) -> Mapping[str, Any]:
        values = dict(section.idle) if self.keeps_idle else {}
        for name in self.tags:
            variant = getattr(section, name)
            values |= {name: variant, **vars(variant)}
        return values

    def json_schema(self) -> Json:
        schema: Json = super().json_schema() | {"required": list(self.tags)[:1], "allOf": []}
        for name, tag in self.tags.items():
            for word, variant in tag.variants.items():
                rules = variant.json_schema() | {"description": variant.section.summary}
                rules["properties"] |= dict.fromkeys(self.tags, True)
                others = [other for other in self.tags if other not in variant.section.implies]
                rules["required"] = [*rules.get("required", []), *others]
                rules["additionalProperties"] = self.keeps_idle
                is_chosen = {"properties": {name: {"const": word}}, "required": [name]}
                schema["allOf"].append({"if": is_chosen, "then": rules})
        return schema


def _is_subclass(hint: Any, base: type) -> bool:
    return isinstance(hint, type) and issubclass(hint, base)


def value_type(key: Key, hint: Any) -> ValueType:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        inner, named = arguments
        return named(key, inner)
    if origin in (Union, UnionType):
        options = [option for option in arguments if option is not NoneType]
        if len(options) == 1:
            return value_type(key, options[0])
        if get_origin(options[1]) is Literal:
            return Single(replace(key, words=get_args(options[1])), options[0])
        return Tag(key, hint) if _is_subclass(options[0], Variant) else SingleOrList(key, hint)
    if origin is tuple:
        return ListOf(key, hint)
    if _is_subclass(hint, TaggedSection):
        return TaggedTable(key, hint)
    if _is_subclass(hint, Section):
        return Table(key, hint)
    return FileName(key, hint) if hint is str else Single(key, hint)


_TABLES: dict[type[Section], Table] = {}


def table_of(section: type[Section]) -> Table:
    """The type of a section. It is made once, as resolving annotations is slow."""
    if section not in _TABLES:
        kind = TaggedTable if issubclass(section, TaggedSection) else Table
        _TABLES[section] = kind(Key("", "", MISSING, float, ""), section)
    return _TABLES[section]


def file_keys(root: ValueType) -> Iterator[str]:
    """Every spelling of the keys below `root` that name a file."""
    if isinstance(root, ListOf):
        yield from file_keys(root.entry)
    elif isinstance(root, Table):
        for member in root.members.values():
            yield from file_keys(member)
    elif isinstance(root, FileName):
        yield from (root.key.name, *root.key.aliases)


def written(section: Section) -> dict[str, Any]:
    """As plain data."""
    return table_of(type(section)).write(section)


def key_at(root: ValueType, section: str, parts: Iterable[str]) -> Key:
    """The key that these parts of a path lead to, from a section of the type `root`."""
    found = root
    proper = [section]
    for part in parts:
        name, found = found.child(part, ".".join(proper))
        proper.append(name)
    return replace(found.key, section=section, name=".".join(proper[1:]))


def with_entry(data: Any, parts: list[str], value: Any, path: str) -> Any:
    """A copy of unread `data` with `value` at the end of these keys and indices."""
    if not parts:
        return value
    part, *rest = parts
    data = plain(data)
    if isinstance(data, list):
        if not (part.isdecimal() and int(part) < len(data)):
            size = f"that list has {len(data)}, counted from 0"
            raise InputError(f"there is no entry {part!r}; {size}", path)
        changed = data.copy()
        changed[int(part)] = with_entry(data[int(part)], rest, value, path)
        return changed
    if isinstance(data, Mapping) and not part.isdecimal():
        name = next((name for name in data if str(name).casefold() == part.casefold()), part)
        if not rest or name in data or not rest[0].isdecimal():  # a table is made if need be
            return {**data, name: with_entry(data.get(name) or {}, rest, value, path)}
    raise InputError(f"there is no entry {part!r}", path)
