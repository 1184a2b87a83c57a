"""A checked description of work to do."""

import json
import secrets
import signal
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from kbetui.config.schema import Check, Config
from kbetui.errors import InputError

# What the supervisor and the ranks agree on.
OUTCOME_MARK = "kbetui-outcome "
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


@dataclass(frozen=True)
class Launch:
    """How to start the ranks. None leaves the choice to kbetui."""

    ranks: int | None = None
    launcher: str | None = None  # a command; {ranks} stands for their number
    checkpoint_every: float | None = None  # seconds
    threads: int = 1  # of each rank


@dataclass(frozen=True)
class Job:
    """Writes the session `path`, starting from the session `base` if there is one.

    `found` is the fingerprint that `path` had when the job claimed it. `checks` are those that a
    job to check is to add.
    """

    action: Literal["run", "resume", "extrapolate", "check"]
    config: Config
    path: Path
    launch: Launch
    base: Path | None = None
    replace: bool = False
    warnings: list[str] = field(default_factory=list)
    identity: str = field(default_factory=lambda: secrets.token_hex(8), compare=False)
    found: str = ""
    checks: tuple[Check, ...] = ()

    def to_json(self) -> str:
        config = {"config": self.config.tables(), "chosen_dt": self.config.chosen_dt}
        return json.dumps(
            vars(self) | config | {"launch": asdict(self.launch)},
            default=lambda path: str(path.absolute()),
        )

    @classmethod
    def from_json(cls, text: str) -> Job:
        try:
            values = json.loads(text)
            return cls(
                values["action"],
                Config.from_tables(values["config"]).with_step(values.get("chosen_dt")),
                Path(values["path"]),
                Launch(**values["launch"]),
                values["base"] and Path(values["base"]),
                values["replace"],
                values["warnings"],
                values.get("identity", "unknown"),
                values.get("found", ""),
                tuple(values.get("checks", ())),
            )
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"this is not a job that kbetui wrote ({error})") from None
