"""What Pilot cannot see: bytes on a real terminal, and losing it."""

import re
import signal
from pathlib import Path

import pytest

from kbetui.jobs.folder import RUNNING, RunFolder
from support import ENDLESS, cli, processes_of, sets
from terminal import Terminal


def test_an_idle_screen_is_silent_and_a_stray_byte_is_harmless():
    with Terminal() as terminal:
        terminal.read(60, b"Takes about")
        terminal.send(b"\t")
        terminal.settle()
        assert terminal.read(2) == b""
        terminal.send(b"\xff\xfe\xc3")
        terminal.send(b"s")
        terminal.read(60, b"No sessions here")
        terminal.settle()
        assert terminal.read(3.5) == b""
        terminal.send(b"q")
        assert b"Traceback" not in terminal.settle()
        assert terminal.process.wait(30) == 0


@pytest.mark.parametrize("how", ["hang-up", "terminate"])
def test_losing_the_terminal_detaches(how):
    with Terminal("run", *sets(ENDLESS), "--ranks=2", "-o", "a.h5") as terminal:
        try:
            terminal.read(90, b"ETA")
            if how == "hang-up":
                terminal.hang_up()
            else:
                terminal.process.terminate()
                terminal.read(30, b"kbetui attach")
            assert terminal.process.wait(30) == 0
            assert RunFolder(Path("a.h5")).state() == RUNNING
        finally:
            cli("attach", "a.h5", "--stop")
    assert not processes_of("a.h5")


@pytest.mark.parametrize("signalled", [True, False])
def test_the_form_exits_on_a_hang_up(signalled):
    with Terminal(controlling=False) as terminal:
        terminal.read(60, b"Takes about")
        if signalled:
            terminal.process.send_signal(signal.SIGHUP)
        else:
            terminal.hang_up()
        assert terminal.process.wait(30) == 0


def test_ascii_mode_sends_only_ascii(fitted_file):
    with Terminal("--ascii", "view", fitted_file) as terminal:
        received = terminal.read(60, b"Occupied spectrum")
        for keys, text in (
            (b"\x1b[B", b"Band structure"),
            (b"?", b"three decades"),
            (b"qs", b"relative L2"),
        ):
            terminal.send(keys)
            received += terminal.read(60, text)
    assert received.isascii()


@pytest.mark.parametrize("environment", [{"TERM": "xterm"}, {"NO_COLOR": "1"}])
def test_few_colours_get_a_glyph_ramp(fitted_file, environment):
    with Terminal("view", fitted_file, **environment) as terminal:
        terminal.read(60, b"Occupied spectrum")
        terminal.send(b"\x1b[B")
        received = terminal.read(60, b"[ .:-=+*#%@]") + terminal.settle()
    assert re.search(rb"[#%@]{8}", received) and "▀".encode() not in received
