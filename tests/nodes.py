"""A Slurm cluster of a login node and three compute nodes, all made of namespaces.

Each has its own name, processes, /tmp, /run and /dev/shm. Their bridge lies in a namespace of its
own, so no route leads out.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import psutil

from support import ROOT, wait_for

ADDRESSES = {name: f"10.77.0.{n}" for n, name in enumerate(("login", "n1", "n2", "n3"), 1)}
_UNSHARE = "unshare", "-n", "-u", "-i", "-m", "-p", "-f", "--mount-proc", "--kill-child"
_CONFIG = """
ClusterName=nodes
SlurmctldHost=login
SlurmUser=root
KillWait=3
SlurmdTimeout=15
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
NodeName=n[1-3] CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# The arguments are the node's name, the cluster's folder, and the folders that all nodes share.
_BOOT = """
name=$1 folder=$2
shift 2
hostname "$name"
mount -t tmpfs none /run && mount -t tmpfs none /dev/shm
mkdir /run/outer /run/state /run/spool && mount --rbind /tmp /run/outer
mount -t tmpfs none /tmp
for path; do
  case $path in /tmp/*) mkdir -p "$path" && mount --rbind "/run/outer/${path#/tmp/}" "$path";; esac
done
mount --bind "$folder/hosts" /etc/hosts && mount --bind /dev/null /etc/resolv.conf
# Its own /sys lists its own interfaces, and slurmd needs the cgroups in it.
mkdir /run/cgroup && mount --rbind /sys/fs/cgroup /run/cgroup
mount -t sysfs none /sys && mount --rbind /run/cgroup /sys/fs/cgroup
ip link set lo up
until ip -o address show eth0 2>/dev/null | grep -q 'inet '; do sleep 0.05; done
munged --force --key-file="$folder/munge.key" --socket=/run/munge.socket \
  --pid-file=/run/munged.pid --seed-file=/run/munged.seed --log-file=/run/munged.log
if [ "$name" = login ]; then slurmctld -D; else slurmd -D; fi &
wait
"""


def why_not():
    """Empty if such a cluster can run here."""
    programs = "slurmctld", "slurmd", "munged", "ip", "unshare", "nsenter"
    if missing := [name for name in programs if not shutil.which(name)]:
        return f"{missing[0]} is not installed (Debian: slurm-wlm, munge, iproute2)"
    trial = [*_UNSHARE, "sh", "-c", "ip link add type veth && ip link add type bridge"]
    if os.geteuid() or subprocess.run(trial, capture_output=True).returncode:
        return "making namespaces and bridges needs root, and a kernel that allows them"
    return ""


class Cluster:
    """All nodes see `shared`, the project and its Python."""

    def __init__(self, folder, shared):
        self._folder, self._processes, self._inits = folder, {}, {}
        self._shared = [shared, ROOT, sys.prefix, sys.base_prefix]
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "SLURM_CONF": str(folder / "slurm.conf"),
            "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
            "OMPI_MCA_mpi_yield_when_idle": "1",
        }
        (folder / "slurm.conf").write_text(_CONFIG)
        lines = [f"{address} {name}\n" for name, address in ADDRESSES.items()]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

    def __enter__(self):
        try:
            self._start("switch", "exec sleep infinity")
            self._ip("switch", "link add name switch up type bridge")
            for name in ADDRESSES:
                self.power_on(name)
            self.wait_until_idle()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in list(self._inits):
            self.power_off(name)

    def _start(self, name, script, *arguments):
        with (self._folder / f"{name}.log").open("a") as log:
            command = [*_UNSHARE, "bash", "-ec", script, "boot", *map(str, arguments)]
            process = psutil.Popen(command, stdout=log, stderr=log, env=self.environment)
        self._processes[name], self._inits[name] = process, wait_for(process.children, 10)[0]

    def _ip(self, name, words):
        command = ["nsenter", "-t", str(self._inits[name].pid), "-n", "ip", *words.split()]
        subprocess.run(command, check=True)

    def power_on(self, name):
        self._start(name, _BOOT, name, self._folder, *self._shared)
        pid = self._inits[name].pid
        port = f"{name}-{pid}"  # that of its last life may linger
        self._ip("switch", f"link add name {port} type veth peer name eth0 netns {pid}")
        self._ip("switch", f"link set {port} master switch up")
        self._ip(name, "link set eth0 up")
        self._ip(name, f"address add {ADDRESSES[name]}/24 dev eth0")

    def power_off(self, name):
        self._inits.pop(name).kill()
        self._processes.pop(name).wait()

    def connect(self, name, connected):
        port = f"{name}-{self._inits[name].pid}"
        self._ip("switch", f"link set {port} {'up' if connected else 'down'}")

    def processes(self, name):
        return self._inits[name].children(recursive=True)

    def command(self, *words, on="login"):
        """To run on a node, in the current folder."""
        inside = f"cd {shlex.quote(str(Path.cwd()))} && exec {shlex.join(map(str, words))}"
        enter = ["nsenter", "-t", str(self._inits[on].pid), "-n", "-u", "-i", "-m", "-p"]
        return [*enter, "sh", "-c", inside]

    def run(self, *words, code=0, on="login", **more):
        """Returns all that it prints. `more` is added to the environment."""
        done = subprocess.run(
            self.command(*words, on=on),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=self.environment | more,
            timeout=400,
        )
        assert code in (None, done.returncode), done.stdout
        return done.stdout.strip()

    def wait_until_idle(self):
        def is_idle():
            self.run("scontrol", "update", "NodeName=n[1-3]", "State=RESUME", code=None)
            return self.run("sinfo", "-h", "-o", "%D %T", code=None) == "3 idle"

        wait_for(is_idle)
