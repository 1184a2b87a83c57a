"""Keys that arrive in one burst, as over a slow link, act as if they were typed one by one."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import cast

from textual import events
from textual.app import App
from textual.dom import DOMNode
from textual.worker import WorkType

_PATIENCE_SECONDS, _LOOK_SECONDS = 2.0, 0.02
_IN_ORDER = events.Key, events.Paste, events.MouseDown, events.MouseUp


async def _caught_up(node: DOMNode) -> None:
    """Wait until a node has handled the messages that it holds now, or is gone."""
    done = asyncio.Event()
    if node.call_later(done.set):
        while not done.is_set() and node.is_attached:
            with suppress(TimeoutError):
                await asyncio.wait_for(done.wait(), _LOOK_SECONDS)


class OneKeyAtATime(App[None]):
    """Textual gives a letter to its field at once, but runs a binding only after all queued keys.

    So backspace would delete what was typed after it, and a dialog would open after its answer.
    """

    def __init__(self) -> None:
        super().__init__()
        self._typed: deque[events.Event] = deque()

    async def on_event(self, event: events.Event) -> None:
        # A click keeps its place among the keys, or an earlier one would take the focus from it.
        is_behind = isinstance(event, events.MouseEvent) and bool(self._typed)
        if (is_behind or isinstance(event, _IN_ORDER)) and not event.is_forwarded:
            self._typed.append(event)
            if len(self._typed) == 1:
                await self._take_key()
        else:
            await super().on_event(event)

    async def _take_key(self) -> None:
        await super().on_event(self._typed[0])
        # A coroutine would never be awaited if the key has ended the program.
        self.run_worker(cast(WorkType[None], self._finish_key))

    async def _finish_key(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._settled(), _PATIENCE_SECONDS)
        self._typed.popleft()
        if self._typed:
            self.call_later(self._take_key)

    async def _settled(self) -> None:
        """Wait for a key to rise to the application, and for its action to come down again."""
        visited: list[DOMNode] = []
        while self.screen_stack and visited[-2:] != [target := self.focused or self.screen] * 2:
            visited.append(target)
            for node in target.ancestors_with_self:
                await _caught_up(node)
