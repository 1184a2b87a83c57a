"""The part of the form that says where a run goes, and what runs it."""

from collections.abc import Iterator, Mapping

from kbetui.config.values import Key
from kbetui.jobs.job import Launch
from kbetui.jobs.slurm import SlurmOptions
from kbetui.tui.fields import Field, Panel
from kbetui.tui.form import RANKS

_RUN = [
    Key(
        "run",
        "file",
        None,
        str,
        "The session file to write, or a sweep's folder. Auto is a new name in ./sessions.",
        label="Session file",
    ),
    RANKS,
    Key(
        "run",
        "launcher",
        "local",
        str,
        "Run here, as a Slurm job, or through your own command.",
        choices=("local", "slurm", "custom"),
        label="Run where",
    ),
    Key("run", "command", None, str, "What starts the ranks, e.g. srun {pmi} -n {ranks}"),
    Key("slurm", "partition", None, str, "Auto is the site's default partition."),
    Key("slurm", "account", None, str, "Auto is your default account."),
    Key(
        "slurm",
        "time",
        "01:00:00",
        str,
        "Wall-time limit. The job checkpoints just before it.",
        label="Time limit",
    ),
    Key("slurm", "nodes", None, int, "Nodes to spread the ranks over.", low=1),
    Key(
        "slurm",
        "memory",
        None,
        str,
        "Memory per node, e.g. 16G. Auto is the site's default.",
        label="Memory per node",
    ),
    Key(
        "slurm",
        "setup",
        None,
        str,
        "Shell commands to run first, e.g. module load mpi",
        unset="none",
        label="Commands to run first",
    ),
]


def placement_panels() -> Iterator[Panel]:
    for section in ("run", "slurm"):
        fields = (Field(key, key.default) for key in _RUN if key.section == section)
        yield Panel(section.capitalize(), *fields)


def read_placement(fields: Mapping[str, Field]) -> tuple[Launch, SlurmOptions | None]:
    """The launch and Slurm options in the form. Hides the fields that they do not use."""
    text = {key.name: fields[key.path].value for key in _RUN}
    fields["run.command"].display = text["launcher"] != "local"
    fields["slurm.time"].query_ancestor(Panel).display = text["launcher"] == "slurm"
    ranks, options = RANKS.parse(text["ranks"]), None
    if text["launcher"] == "slurm":
        nodes = fields["slurm.nodes"].key.parse(text["nodes"])
        setup = (text["setup"],) if text["setup"] else ()
        options = SlurmOptions(
            text["partition"], text["account"], text["time"], nodes, text["memory"], setup
        )
        ranks = ranks or options.usual_ranks
    command = "" if text["launcher"] == "local" else text["command"]
    return Launch(ranks, command or None), options
