"""Make all figures and screenshots of the manual: python docs/figures/make.py FOLDER [PAGE...]

It runs the pages' own commands in the FOLDER, so a figure is what its command gives. Sessions that
lie there already are not solved again. All pages take about 20 minutes on two cores.
"""

import asyncio
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image
from screenshots import SCREENS, TUTORIAL, take

HERE = Path(__file__).resolve().parent
PAGES = "tutorial", "gallery", "paper", "primer"
_WIDTH, _COLOURS = 900, 128  # of a figure, which keep the repository small


def commands(page: str) -> list[str]:
    blocks = re.findall(r"```sh\n(.*?)```", (HERE.parent / f"{page}.md").read_text(), re.DOTALL)
    return "".join(blocks).splitlines()


def keep(image: Image.Image, name: str) -> None:
    image.convert("RGB").quantize(_COLOURS, dither=Image.Dither.NONE).save(
        HERE / name, optimize=True
    )


def run(command: str) -> None:
    words = shlex.split(command)
    output = Path(words[words.index("-o") + 1]) if "-o" in words else Path()
    if output.suffix == ".png" or output == TUTORIAL:  # whose screens come before its checks
        output.unlink(missing_ok=True)
    elif output.suffix == ".h5" and output.exists():
        return
    print(command, flush=True)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path}, **quiet)
    if output.suffix == ".png":
        with Image.open(output) as image:
            image.thumbnail((_WIDTH, _WIDTH), Image.Resampling.LANCZOS)
            keep(image, output.name)
    for name in SCREENS if output == TUTORIAL else ():
        keep(asyncio.run(take(name)), f"{name}.png")


def main(folder: str, *pages: str) -> None:
    examples = shutil.ignore_patterns("*.h5", "*.run")
    shutil.copytree(
        HERE.parents[1] / "sessions", Path(folder, "sessions"), ignore=examples, dirs_exist_ok=True
    )
    os.chdir(folder)
    for page in pages or PAGES:
        for command in commands(page):
            run(command)


if __name__ == "__main__":
    main(*sys.argv[1:])
