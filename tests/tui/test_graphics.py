"""Pictures for the terminal, read back as a terminal would."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

from kbetui.tui.graphics import encoded, questions

COLOURS = np.array([[255, 255, 255], [0, 0, 0], [204, 51, 102]], np.uint8)
PIXELS = COLOURS[np.random.default_rng(0).integers(3, size=(200, 30)).repeat(5, axis=1)]


def from_sixel(data):
    width, height, body = re.fullmatch(rb'\x1bP0;1q"1;1;(\d+);(\d+)(.*)\x1b\\', data).groups()
    pixels, palette, x, top = np.full((int(height) + 6, int(width), 3), -1), {}, 0, 0
    for number, mixed, count, letter in re.findall(rb"#(\d+)(?:;2;([\d;]+))?|(?:!(\d+))?(.)", body):
        if mixed:
            palette[number] = [round(2.55 * int(part)) for part in mixed.split(b";")]
        elif number:
            colour = palette[number]
        elif letter in b"$-":
            x, top = 0, top + 6 * (letter == b"-")
        else:
            rows = top + np.flatnonzero((letter[0] - 63) >> np.arange(6) & 1)
            pixels[rows, x : x + int(count or 1)] = colour
            x += int(count or 1)
    return pixels[: int(height)]


def test_sixel_holds_the_picture():
    assert np.array_equal(from_sixel(encoded(Image.fromarray(PIXELS), b"\x1b[?63;1;4;6c")), PIXELS)


def test_kitty_gets_it_in_chunks_and_at_a_size_that_fits():
    data = encoded(Image.fromarray(PIXELS), b"\x1b_Gi=31;OK\x1b\\\x1b[4;111;900t\x1b[?62;c")
    chunks = re.findall(rb"\x1b_G[^;]*m=(\d);([^\x1b]*)\x1b\\", data)
    assert [more for more, _ in chunks] == [b"1"] * (len(chunks) - 1) + [b"0"] and len(chunks) > 1
    picture = Image.open(io.BytesIO(base64.b64decode(b"".join(text for _, text in chunks))))
    assert picture.size == (75, 100)


def test_other_terminals_get_none():
    assert encoded(Image.fromarray(PIXELS), b"\x1b[?64;1;14;22c") is None
    assert encoded(Image.fromarray(PIXELS), b"") is None


@pytest.mark.parametrize("nested", [{"TERM": "tmux-256color"}, {"TERM": "xterm", "TMUX": "a,1,0"}])
def test_tmux_is_not_asked_what_it_would_take_for_a_title(nested):
    assert b"\x1b_" in questions({"TERM": "xterm-kitty"})
    assert b"\x1b_" not in questions(nested) and questions(nested).endswith(b"[c")
