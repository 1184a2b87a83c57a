"""Showing a picture in a terminal that speaks kitty's graphics or sixel."""

from __future__ import annotations

import base64
import io
import os
import re
import select
import termios
import tty
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from PIL.Image import Image

# Whether it shows kitty's pictures, its size in pixels, and what else it can do. Every terminal
# answers the last, so that answer ends the wait.
_KITTY_QUESTION = b"\x1b_Gi=31,s=1,v=1,a=q,t=d,f=24;AAAA\x1b\\"
_OTHER_QUESTIONS = b"\x1b[14t\x1b[c"
_ATTRIBUTES, _PIXELS = re.compile(rb"\x1b\[\?([\d;]*)c"), re.compile(rb"\x1b\[4;(\d+);(\d+)t")
_PATIENCE_SECONDS = 2
_USUAL_PIXELS, _LARGEST_SIXEL = (800, 480), 1000  # xterm cuts off what is larger
_CHUNK_BYTES, _COLOURS, _BAND = 4096, 255, 6


def kitty(image: Image) -> bytes:
    image.save(png := io.BytesIO(), "PNG")
    text = base64.standard_b64encode(png.getvalue())
    return b"".join(
        b"\x1b_G%sm=%d;%s\x1b\\"
        % (
            b"" if at else b"a=T,f=100,q=2,",
            at + _CHUNK_BYTES < len(text),
            text[at : at + _CHUNK_BYTES],
        )
        for at in range(0, len(text), _CHUNK_BYTES)
    )


def _runs(letters: bytes) -> bytes:
    runs = ((bytes([letter]), len(list(run))) for letter, run in groupby(letters.rstrip(b"?")))
    return b"".join(b"!%d%s" % (count, one) if count > 3 else one * count for one, count in runs)


def sixel(image: Image) -> bytes:
    """The image as sixel: six rows at a time, each colour in a pass of its own."""
    reduced = image.convert("RGB").quantize(_COLOURS)
    pixels, palette = np.asarray(reduced), np.reshape(reduced.getpalette() or [], (-1, 3))
    parts = [b'\x1bP0;1q"1;1;%d;%d' % image.size]
    parts += [b"#%d;2;%d;%d;%d" % (n, *np.round(palette[n] / 2.55)) for n in np.unique(pixels)]
    for top in range(0, len(pixels), _BAND):
        band = pixels[top : top + _BAND]
        bits = 1 << np.arange(len(band))
        for colour in np.unique(band):
            letters = (ord("?") + bits @ (band == colour)).astype(np.uint8).tobytes()
            parts.append(b"#%d%s$" % (colour, _runs(letters)))
        parts.append(b"-")
    return b"".join([*parts, b"\x1b\\"])


def encoded(image: Image, answers: bytes) -> bytes | None:
    """The image for the terminal that gave these `answers`; None if it shows no pictures."""
    size, attributes = _PIXELS.search(answers), _ATTRIBUTES.search(answers)
    width, height = (int(size[2]), int(size[1])) if size and int(size[1]) else _USUAL_PIXELS
    room = round(0.98 * width), round(0.9 * height)
    if b"_Gi=31;OK" in answers:
        image.thumbnail(room)
        return kitty(image)
    if not (attributes and b"4" in attributes[1].split(b";")[1:]):
        return None
    image.thumbnail((min(room[0], _LARGEST_SIXEL), min(room[1], _LARGEST_SIXEL)))
    return sixel(image)


def questions(environment: Mapping[str, str]) -> bytes:
    """tmux and screen pass no kitty picture on, and would take that question for a title."""
    is_nested = environment.get("TERM", "").startswith(("tmux", "screen"))
    is_nested |= bool(environment.get("TMUX") or environment.get("STY"))
    return _KITTY_QUESTION * (not is_nested) + _OTHER_QUESTIONS


@contextmanager
def _own_screen() -> Iterator[io.FileIO]:
    with open("/dev/tty", "r+b", buffering=0) as terminal:
        before = termios.tcgetattr(terminal)
        tty.setraw(terminal.fileno())
        terminal.write(b"\x1b[?1049h\x1b[?25l")
        try:
            yield terminal
        finally:
            terminal.write(b"\x1b[2J\x1b[?25h\x1b[?1049l")
            termios.tcsetattr(terminal, termios.TCSAFLUSH, before)


def show_until_a_key(image: Image) -> bool:
    """Show an image while the TUI is suspended. False if the terminal shows no pictures."""
    with _own_screen() as terminal:
        terminal.write(questions(os.environ))
        answers = b""
        while (
            not _ATTRIBUTES.search(answers)
            and select.select([terminal], [], [], _PATIENCE_SECONDS)[0]
        ):
            if not (more := terminal.read(1024)):
                return False
            answers += more
        if (picture := encoded(image, answers)) is None:
            return False
        with open(os.dup(terminal.fileno()), "wb") as whole:  # which writes on until all is out
            whole.write(b"\x1b[2J\x1b[HAny key goes back.\r\n" + picture)
        terminal.read(64)
    return True
