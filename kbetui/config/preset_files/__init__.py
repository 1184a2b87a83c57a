"""Each preset is one file here, named PLACE-NAME.toml. The comment at its top is its help.

This imports nothing slow, as the command line lists the names whenever it starts.
"""

from pathlib import Path

_FILES = sorted(Path(__file__).parent.glob("[0-9]*.toml"), key=lambda p: int(p.stem.split("-")[0]))
PRESET_FILES = {path.stem.partition("-")[2]: path for path in _FILES}
