"""What earlier releases promised still holds."""

import subprocess
import sys

import pytest

from support import FIXTURES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_program_written_for_an_earlier_release_runs(release):
    program = FIXTURES / f"release_{release}_program.py"
    done = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
