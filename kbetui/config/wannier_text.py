"""The text of Wannier90's files, as people have them: compressed, commented and renamed."""

import gzip
import re
import zlib
from pathlib import Path

import numpy as np

from kbetui.common import wording
from kbetui.common.limits import MAX_WANNIER_BYTES
from kbetui.common.text import decoded, parse_number
from kbetui.errors import InputError

_COMMENT = re.compile(r"[!#].*")
_HIDDEN_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})(?![\d.])")
_JOINED = re.compile(r"(?<=\d)-")  # fixed columns can leave no space before a minus sign
_KINDS = {"hr": "_hr|_tb", "wsvec": "_wsvec", "r": "_r", "centres": "_centres", "win": r"\.win"}
_FORMATS = re.compile(r"\.(dat|xyz|txt|gz)\b", re.IGNORECASE)


def refusal(path: Path, text: str, hint: str = "") -> InputError:
    return InputError(f"{path}: {text}", "lattice.wannier90", hint=hint)


def read_text(path: Path, most: int = MAX_WANNIER_BYTES) -> str:
    """Without comments. With a lower limit, just its first lines."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            too_large = not packed and path.stat().st_size > most == MAX_WANNIER_BYTES
            raw = b"" if too_large else (gzip.GzipFile(fileobj=file) if packed else file).read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise refusal(
            path, getattr(error, "strerror", "") or f"cannot be unpacked: {error}"
        ) from None
    if too_large or len(raw) == MAX_WANNIER_BYTES:
        raise refusal(path, f"it is larger than the limit of {wording.size(MAX_WANNIER_BYTES)}")
    is_plain = raw.isascii() and not any(odd in raw for odd in b"\r\0\x1a")
    text = raw.decode() if is_plain else decoded(raw)
    return _COMMENT.sub("", text) if "!" in text or "#" in text else text


def mended(text: str) -> str:
    """With Fortran's numbers as Python reads them."""
    return _JOINED.sub(" -", _HIDDEN_EXPONENT.sub(r"\1e\2", text)).lower().replace("d", "e")


def numbers(path: Path, text: str) -> np.ndarray:
    """All that follows the first line, which is a comment."""
    body = text.partition("\n")[2]
    for attempt in (str, mended):
        try:
            values = np.array(attempt(body).split(), float)
        except ValueError:
            continue
        if np.isfinite(values).all():
            return values
    for number, line in enumerate(body.split("\n"), 2):
        for word in line.split():
            parts = [parse_number(part) for part in mended(word).split()]
            if not all(part is not None and np.isfinite(part) for part in parts):
                raise refusal(path, f"line {number} has {word[:30]!r}, which is no finite number")
    raise refusal(path, "it holds something other than numbers")


def _name_parts(name: str, kind: str) -> tuple[str, str] | None:
    """The seedname of a file of this kind, and any tag after it, as in si_hr.dat.up."""
    found = re.fullmatch(rf"(.*)(?:{_KINDS[kind]})((?:\.\w+)*)", name, re.IGNORECASE)
    return (found[1], _FORMATS.sub("", found[2])) if found else None


def hamiltonians_beside(path: Path) -> list[Path]:
    return [other for other in path.parent.iterdir() if _name_parts(other.name, "hr")]


def beside(path: Path, kind: str) -> Path | None:
    """The Hamiltonian's companion of this kind. One whose name differs in its letter case, or lacks
    the tag, serves unless it is another Hamiltonian's."""
    seed, tag = own = _name_parts(path.name, "hr") or (_FORMATS.sub("", path.name), "")
    taken = {_name_parts(other.name, "hr") for other in hamiltonians_beside(path)} - {own}
    found = []
    for other in path.parent.iterdir():
        parts = _name_parts(other.name, kind)
        if (
            parts
            and parts not in taken
            and parts[0].lower() == seed.lower()
            and parts[1] in (tag, "")
        ):
            found.append((parts != own, other.suffix != path.suffix, len(other.name), other))
    return min(found)[-1] if found else None
