"""Finding the two-time data in foreign files, and joining the files along k."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from kbetui.common.text import user_path
from kbetui.errors import InputError, KbetuiError, Option
from kbetui.exchange.formats import columns, hdf5, matlab, nessi, nessi_text, numpy_files
from kbetui.exchange.sources import KIND_SYMBOLS, Format, Found, Reading, in_natural_order

_FORMATS: tuple[Format, ...] = (numpy_files, nessi, hdf5, matlab, nessi_text, columns)
_UNUSABLE = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed; unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "is a Python pickle, which could run code; write it with numpy.savez"
    ),
    (b"7JL",): "was serialised by Julia; write it with JLD2",
    (b"CDF\x01", b"CDF\x02"): "is classic NetCDF; write it as HDF5",
    (b"# Created by Octave",): "is Octave's text; write it with save -v7",
}


@contextmanager
def blaming(name: object) -> Iterator[None]:
    """Blame the file for any error, as a damaged one can make its library raise anything."""
    try:
        yield
    except KbetuiError:
        raise
    except Exception as error:
        raise InputError(f"{name}: cannot be read: {error or type(error).__name__}") from None


def _read(path: Path, reading: Reading) -> Found:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with blaming(path):
        with path.open("rb") as file:
            head = file.read(4096)
        for marks, fault in _UNUSABLE.items():
            if head.startswith(marks):
                raise InputError(f"{path} {fault}")
        for format in _FORMATS:
            if format.recognises(path, head) and not (format is nessi and reading.options.names):
                return format.read(path, reading)
    raise InputError(
        f"{path} is in no format that kbetui knows, perhaps raw binary",
        hint="write it as HDF5, .npy, .npz, .mat or text columns",
    )


def _companions(paths: Sequence[Path], reading: Reading) -> dict[str, list[Path]]:
    """The kinds that come in files of their own, one for each file of G^<."""
    companions = {}
    for kind, names in reading.options.names.items():
        files = in_natural_order([user_path(name) for name in names])
        is_file = files[0].is_file() or paths[0].suffix == ".npy" or len(files) > 1
        if kind != "lesser" and is_file:
            if len(files) != len(paths):
                raise InputError(
                    f"there are {len(paths)} files of G^< "
                    f"but {len(files)} of {KIND_SYMBOLS[kind]}, "
                    "and each k needs its own",
                    option=Option(kind, "FILE...", "with one for each"),
                )
            companions[kind] = files
    return companions


def read_files(paths: Sequence[Path], reading: Reading) -> Found:
    """The momenta of all files, in natural order of their names."""
    paths, companions = in_natural_order(paths), _companions(paths, reading)
    names = {kind: n for kind, n in reading.options.names.items() if kind not in companions}
    reading = replace(reading, options=replace(reading.options, names=names))
    files = [_read(path, reading) for path in paths]
    whole = replace(files[0], momenta=[momentum for file in files for momentum in file.momenta])
    for kind, own in companions.items():
        others = [_read(path, reading) for path in own]
        for file, other in zip(files, others, strict=False):
            if len(other.momenta) != len(file.momenta):
                raise InputError(f"{other.name} and {file.name} differ in their number of k-points")
            for momentum, extra in zip(file.momenta, other.momenta, strict=True):
                momentum[kind] = extra["lesser"]
        files += others
    for file in files[1:]:
        whole.axis = whole.axis.joined(file.axis, f"{whole.name} and {file.name}")
        whole.certain &= file.certain
    if len(paths) > 1:
        shown = [path.name for path in paths]
        shown = shown if len(shown) < 8 else [*shown[:3], "...", *shown[-2:]]
        whole.layout += f"; k in the order {', '.join(shown)}"
    return whole
