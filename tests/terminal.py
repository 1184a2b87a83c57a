"""kbetui on a real pseudo-terminal."""

import fcntl
import os
import select
import struct
import subprocess
import sys
import termios
import time


class Terminal:
    def __init__(self, *arguments, size=(80, 24), controlling=True, **environment):
        self.master, slave = os.openpty()
        fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", size[1], size[0], 0, 0))
        inherited = {
            key: value
            for key, value in os.environ.items()
            if key not in ("COLUMNS", "LINES", "COLORTERM")
        }
        self.process = subprocess.Popen(
            [sys.executable, "-m", "kbetui", *map(str, arguments)],
            stdin=slave,
            stdout=slave,
            stderr=slave,
            start_new_session=True,
            env={**inherited, "TERM": "xterm-256color", "LC_ALL": "C.UTF-8", **environment},
            preexec_fn=lambda: controlling and fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(slave)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.hang_up()

    def hang_up(self):
        if self.master is not None:
            os.close(self.master)
        self.master = None

    def send(self, keys):
        os.write(self.master, keys)

    def read(self, seconds, until=None):
        """What arrives in that time, or up to the text `until`, which then has to come."""
        received, deadline = b"", time.monotonic() + seconds
        while not (until and until in received):
            if not select.select([self.master], [], [], max(deadline - time.monotonic(), 0))[0]:
                break
            try:
                received += os.read(self.master, 1 << 16)
            except OSError:
                break
        assert until is None or until in received, received[-2000:]
        return received

    def settle(self):
        received = b""
        while more := self.read(1):
            received += more
        return received
