"""A checked description of work to do."""

from __future__ import annotations

import json
import signal
from dataclasses import asdict, dataclass, field
from pathlib import Path

from kbetui.config.schema import KEYS, Config

# What the supervisor and the ranks agree on.
OUTCOME_MARK = "kbetui-outcome "
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


@dataclass(frozen=True)
class Launch:
    """How to start the ranks. None leaves the choice to kbetui."""

    ranks: int | None = None
    launcher: str | None = None  # a command; {ranks} stands for their number
    checkpoint_every: float | None = None  # seconds


@dataclass(frozen=True)
class Job:
    """Writes the session `path`, starting from the session `base` if there is one."""

    action: str  # "run", "resume" or "extrapolate"
    config: Config
    path: Path
    launch: Launch
    base: Path | None = None
    replace: bool = False
    warnings: list[str] = field(default_factory=list)

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=lambda path: str(path.absolute()))

    @classmethod
    def from_json(cls, text: str) -> Job:
        values = json.loads(text)
        return cls(
            values["action"],
            Config.from_tables(values["config"]),
            Path(values["path"]),
            Launch(**values["launch"]),
            values["base"] and Path(values["base"]),
            values["replace"],
            values["warnings"],
        )

    def arguments(self) -> list[str]:
        """The command line that does this run or resume."""
        path = str(self.path.absolute())
        words = ["run", f"--output={path}"] if self.action == "run" else [self.action, path]
        if self.action == "run" and self.replace:
            words.append("--force")
        for name, value in self.config.flat().items():
            if self.action != "run" or value != KEYS[name].default:
                words.append(f"--set={name}={KEYS[name].format(value)}")
        for name, value in asdict(self.launch).items():
            if value is not None:
                words.append(f"--{name.replace('_', '-')}={value}")
        return [*words, "--headless"]
