"""The program that each rank runs: python -m kbetui.worker SESSION TOKEN RANKS."""

import sys

from kbetui.jobs import machine

if __name__ == "__main__":
    # Each rank sees to these itself, as a launcher need not pass the environment to other nodes.
    machine.cap_threads()
    machine.keep_freed_memory()
    from kbetui.worker.rank import main

    main(*sys.argv[1:])
