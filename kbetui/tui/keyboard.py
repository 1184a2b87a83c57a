"""What a terminal sends, made fit for Textual."""

import codecs
import re

from textual.drivers import linux_driver

_OLD_MOUSE = re.compile(rb"(?<=\x1b\[)M(.{3}|.{0,2}\Z)", re.DOTALL)
_RELEASE = 3


class InputDecoder:
    """Drops bytes that are no UTF-8, on which Textual would end, and rewrites mouse reports.

    The old kind of report has a raw byte for each coordinate. Textual ignores it, or past column
    95 takes it for typing.
    """

    def __init__(self) -> None:
        self._text = codecs.getincrementaldecoder("utf-8")("ignore")
        self._seen, self._held, self._button = b"", b"", 0

    def _modern(self, report: re.Match[bytes]) -> bytes:
        if len(report[1]) < 3:
            self._held = report[0]
            return b""
        code, x, y = (max(byte - 32, 0) for byte in report[1])
        if code & 0b1100011 == _RELEASE:
            return b"<%d;%d;%dm" % (self._button, x, y)
        self._button = code if code < 32 else self._button
        return b"<%d;%d;%dM" % (code, x, y)

    def decode(self, raw: bytes, final: bool = False) -> str:
        raw, self._held = self._seen + self._held + raw, b""
        fresh = _OLD_MOUSE.sub(self._modern, raw)[len(self._seen) :]
        self._seen = (self._seen + fresh)[-2:]
        return self._text.decode(fresh, final)


def install() -> None:
    vars(linux_driver)["getincrementaldecoder"] = lambda _: InputDecoder
