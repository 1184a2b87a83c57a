"""The docs' examples run, and the reference is complete."""

import os
import re
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import numpy as np
import pytest

from kbetui import open_session
from kbetui.charts.catalogue import CHARTS
from kbetui.cli.parser import build_parser
from kbetui.config.files import load_config
from kbetui.config.presets import PRESETS, preset
from kbetui.config.schema import KEYS, Config
from solving import solve_any
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert found
    return "\n".join(found)


@pytest.mark.slow
def test_python_examples():
    exec(blocks("python.md", "python"), {})
    assert Path("first.h5").exists()


def test_the_examples_of_lattice_models():
    exec(blocks("models.md", "python"), {})
    sections = blocks("models.md", "toml") + blocks("model-keys.md", "toml")
    assert Config().updated(tomllib.loads(sections)).system.built.distinct == 12


def test_the_examples_of_the_library():
    exec(blocks("library.md", "python"), names := {})
    assert names["solver"].points == 61


def test_the_example_of_a_material():
    system = Config().updated(tomllib.loads(blocks("materials.md", "toml"))).system.built
    assert np.abs(system.drives[0].direction) == pytest.approx(2.46 / np.sqrt(2), rel=1e-4)


def test_reading_a_session_with_plain_h5py():
    shutil.copy(ROOT / "sessions" / "example.h5", ".")
    names = {}
    exec(blocks("sessions.md", "python"), names)
    with open_session("example.h5") as s:
        assert s.solved.compressed_rows > 100
        for i, j in [(s.solved_points - 1, 3), (100, 20), (100, 98), (7, 7)]:
            assert np.allclose(names["G"][i, j], s.green("lesser", i, j)[2], atol=1e-6)


@pytest.mark.slow
def test_the_tutorial():
    Path("sessions").mkdir()
    shutil.copy(ROOT / "sessions" / "pump.toml", "sessions")
    path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-ec", blocks("tutorial.md", "sh")], check=True, env={**os.environ, "PATH": path}
    )
    assert Path("pump-scan.png").exists()
    for name, temperature in ("pump.h5", 1.77), ("fine.h5", 1.72):
        with open_session(name) as s:
            assert 1 / s.distribution(25, 1).beta == pytest.approx(temperature, abs=0.006)


def test_the_reference_lists_every_key_chart_command_and_flag():
    text = (ROOT / "docs" / "reference.md").read_text()
    for key in KEYS.values():
        assert f"| `{key.path}` | {key.format(key.default).removesuffix('.0')} |" in text
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {flag for parser in commands.values() for flag in parser._option_string_actions}
    names = [*commands, *(flags - {"-h", "--help"}), *(kind.name for kind in CHARTS)]
    assert [name for name in names if not re.search(f"`{name}[` ]", text)] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return ["", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            assert (found := page.parent / (target or page.name)).exists(), f"{page.name}: {target}"
            assert not anchor or anchor in anchors(found), f"{page.name}: {target}#{anchor}"


def test_the_manual_is_short_and_its_gallery_has_every_preset():
    assert sum(len(page.read_text().split()) for page in PAGES) < 30_000
    titles = " ".join(re.findall("^### .*", (ROOT / "docs" / "gallery.md").read_text(), re.M))
    assert [name for name in PRESETS if f"`{name}`" not in titles] == []
    for page in PAGES[1:]:
        shown = re.findall(r"\(figures/(?!screen)(.*?)\)", text := page.read_text())
        assert shown == re.findall(r"-o (\S+\.png)", text), page.name


def test_the_gallerys_wannier90_file_has_its_band():
    system = load_config(ROOT / "sessions" / "cuprate.toml", None, []).built
    x, y = 2 * np.pi * system.kspace.points.T
    band = -0.8 * (np.cos(x) + np.cos(y)) + 0.4 * np.cos(x) * np.cos(y)
    band += 10 - 0.1 * (np.cos(2 * x) + np.cos(2 * y))
    assert system.kspace.bare[:, 0, 0] == pytest.approx(band)


def test_the_example_of_strong_coupling_is_half_filled():
    config = Config().updated(tomllib.loads(blocks("strong.md", "toml")))
    assert solve_any(config.system.built, 0.05, 0.4).observables().occupations == pytest.approx(0.5)


def test_the_example_of_order_names_its_seed():
    system = Config().updated(tomllib.loads(blocks("order.md", "toml"))).system.built
    assert system.seed.diagonal().tolist() == [-0.5, 0.5, 0.5, -0.5]


def test_the_examples_of_relaxation_and_of_a_long_range_v():
    system = preset("harmonics").updated(tomllib.loads(blocks("large.md", "toml"))).built
    assert 0.6582 / system.relaxation_rates == pytest.approx([200, 5], rel=1e-4)
    assert len(system.interaction.between_cells) > system.nk
