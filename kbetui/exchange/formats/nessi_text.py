"""The text of NESSi's print_to_file: `# nt ntau size sig`, then lines such as `les: i j re im`."""

import re
from pathlib import Path

import numpy as np

from kbetui.common.text import decoded
from kbetui.errors import InputError
from kbetui.exchange.formats.nessi import NAMES, PackedTriangle, require_fermions
from kbetui.exchange.sources import Found, Momentum, Reading

_HEADER = re.compile(r"^#\s*(-?\d+)\s+\d+\s+(\d+)\s+(-?1)\s+mat:", re.MULTILINE)


def recognises(path: Path, head: bytes) -> bool:
    return bool(_HEADER.search(decoded(head)))


def read(path: Path, reading: Reading) -> Found:
    text, momentum = decoded(path.read_bytes()), Momentum()
    header = _HEADER.search(text)
    assert header is not None
    last, size, sign = map(int, header.groups())
    require_fermions(str(path), sign)
    count = (last + 1) * (last + 2) // 2
    for kind, name in NAMES.items():
        lines = re.findall(rf"^\s*{name}:(.*)", text, re.MULTILINE)
        if len(lines) != count or not count:
            raise InputError(
                f"{path} has {len(lines)} lines of {name}, where nt = {last} needs {count}"
            )
        table = np.loadtxt(lines, ndmin=2)
        order = np.lexsort((table[:, :2].min(axis=1), table[:, :2].max(axis=1)))
        rows = np.ascontiguousarray(table[order, 2:]).view(complex).reshape(count, size, size)
        momentum[kind] = PackedTriangle(f"{path}:{name}", rows, last + 1, kind)
    return Found(str(path), [momentum], "NESSi's text")
