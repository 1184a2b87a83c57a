"""What Pilot cannot see: bytes on a real terminal, and losing it."""

import re
import signal
from pathlib import Path

import psutil
import pytest

from kbetui.jobs.folder import RunFolder
from kbetui.jobs.liveness import RUNNING
from kbetui.tui.keyboard import InputDecoder
from support import ENDLESS, FIXTURES, cli, processes_of, sets, wait_for
from terminal import Terminal

pytestmark = pytest.mark.slow


def test_an_idle_screen_is_silent_and_a_stray_byte_is_harmless():
    with Terminal() as terminal:
        terminal.read(60, b"Takes about")
        terminal.send(b"\t")
        terminal.settle()
        assert terminal.read(2) == b""
        terminal.send(b"\xff\xfe\xc3")
        terminal.send(b"\x1bOQ")  # F2
        terminal.read(60, b"No sessions here")
        terminal.settle()
        assert terminal.read(3.5) == b""
        terminal.send(b"q")
        assert not re.search(b"Traceback|Warning", terminal.settle() + terminal.read(1))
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
        received = terminal.read(60, b"Error in time")
        for keys, text in (
            (b"\x1b[B\x1b[B", b"Band structure"),
            (b"?", b"three decades"),
            (b"qs", b"relative L2"),
        ):
            terminal.send(keys)
            received += terminal.read(60, text)
        terminal.send(b"\x1b[6~")
        received += terminal.settle()
    shown = re.sub(
        rb"\x1b\[[\d;?>]*\$?\w|\?(\x1b\[[\d;]*m)* help|\?, F1|approx 0/\?", b"", received
    )
    assert received.isascii() and b"?" not in shown


@pytest.mark.parametrize("environment", [{"TERM": "xterm"}, {"NO_COLOR": "1"}])
def test_few_colours_get_a_glyph_ramp(fitted_file, environment):
    with Terminal("view", fitted_file, **environment) as terminal:
        terminal.read(60, b"Error in time")
        terminal.send(b"\x1b[B\x1b[B")
        received = terminal.read(60, b"[ .:-=+*#%@]") + terminal.settle()
    assert re.search(rb"[#%@]{8}", received) and "▀".encode() not in received


def test_an_old_mouse_report_is_a_click_however_it_is_cut():
    raw = "é".encode() + bytes.fromhex("1b5b4d2090341b5b4d239034") + b"M"
    for size in range(1, len(raw) + 1):
        decoder = InputDecoder()
        text = "".join(decoder.decode(raw[at : at + size]) for at in range(0, len(raw), size))
        assert text == "é\x1b[<0;112;20M\x1b[<0;112;20mM"


def test_mouse_reports_repainting_suspending_and_a_stale_size():
    with Terminal(size=(120, 30), COLUMNS="60", LINES="12") as terminal:
        assert b"\x1b[30;1H" in terminal.read(60, b"Takes about") + terminal.settle()
        terminal.send(b"\t")
        terminal.settle()
        terminal.send(bytes.fromhex("1b5b4d439034"))
        assert b"must be" not in terminal.settle()
        terminal.send(b"\x0c")
        terminal.read(30, b"Band gap")
        terminal.send(b"\x1a")
        terminal.read(30, b"\x1b[?1049l")
        wait_for(lambda: psutil.Process(terminal.process.pid).status() == psutil.STATUS_STOPPED)
        terminal.process.send_signal(signal.SIGCONT)
        terminal.read(30, b"Band gap")


def test_a_rough_verdict_is_black_on_yellow_in_16_colours():
    with Terminal("view", FIXTURES / "format-1.h5", TERM="xterm") as terminal:
        assert re.search(rb"\x1b\[30;103m ?numerics rough", terminal.read(60, b"Error in time"))
