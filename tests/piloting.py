"""Driving the TUI through Pilot."""

import asyncio
import time

from textual import events

from kbetui import open_session
from kbetui.tui.app import Workbench
from kbetui.tui.results import ResultsScreen

SIZE = 80, 24


def screen_text(app):
    return "\n".join(strip.text for strip in app.screen._compositor.render_strips())


async def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        await asyncio.sleep(0.03)


async def see(app, text):
    deadline = time.monotonic() + 60
    while text not in screen_text(app):
        assert time.monotonic() < deadline, f"{text!r} is not in\n{screen_text(app)}"
        await asyncio.sleep(0.03)


def in_one_burst(app, *keys):
    """As a slow link delivers them. Pilot would wait for a redraw after each."""
    for key in keys:
        app.post_message(events.Key(key, key if len(key) == 1 else None))


async def enter(pilot, text):
    in_one_burst(pilot.app, *text)
    await pilot.press("enter")


async def fill(pilot, values):
    await see(pilot.app, "Takes about")
    for path, value in values.items():
        pilot.app.screen.fields[path].set_value(value)
    await pilot.pause()


def results_of(*paths, **look):
    return Workbench(lambda: ResultsScreen([open_session(path) for path in paths]), **look)


async def click_on(pilot, text, shift=0):
    """Where the text last stands on the screen."""
    await see(pilot.app, text)
    await pilot.pause()
    lines = screen_text(pilot.app).split("\n")
    y = max(y for y, line in enumerate(lines) if text in line)
    await pilot.click(offset=(lines[y].index(text) + shift, y))
