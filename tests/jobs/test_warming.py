"""Compiling while the user fills in the form."""

import pytest

from kbetui.config.presets import preset
from kbetui.jobs.warming import Warmer
from kbetui.tui import home
from kbetui.tui.app import Workbench
from piloting import SIZE, until
from support import cli


@pytest.mark.slow
async def test_the_form_compiles_what_its_run_needs(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(home, "_WARMER", warmer := Warmer())
    async with Workbench().run_test(size=SIZE):
        await until(lambda: warmer.process)
    assert (first := warmer.process).wait() == 0
    warmer.prepare(preset("quick"))
    warmer.prepare(preset("mos2"))  # which needs no kernels
    assert warmer.process is first
    assert "compiling" not in cli("run", "--preset=quick", "--ranks=1", "-o", "a.h5").stdout
