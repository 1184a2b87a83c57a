"""What earlier releases promised still holds."""

import subprocess
import sys

from support import FIXTURES


def test_a_program_written_for_release_1_runs():
    done = subprocess.run(
        [sys.executable, FIXTURES / "release_1_program.py"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
