"""A real Slurm controller with two nodes, in namespaces where only loopback exists."""

import os
import secrets
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil

from tests.processes import wait_for

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket={home}/munge,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/%n.pid
SlurmctldLogFile={home}/controller.log
SlurmdLogFile={home}/%n.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=north NodeHostname=localhost Port=6820 CPUs=3
NodeName=south NodeHostname=localhost Port=6821 CPUs=3
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# Without a second address, the C library takes IPv4 as not set up, and Slurm resolves no name.
_DAEMONS = """
ip link set lo up
ip address add 127.0.0.2/8 dev lo
hostname localhost
munged --force --socket=munge --key-file=key --pid-file=munge.pid --log-file=munge.log \
    --seed-file=seed
slurmctld -D &
slurmd -D -N north &
slurmd -D -N south &
touch started
wait
"""


class Cluster:
    def __init__(self, home, first_pid):
        self.home, self._first_pid = home, first_pid

    def inside(self, folder):
        """The start of a command that runs in `folder`, as on the login node."""
        spaces = ("--net", "--uts", "--pid", "--mount", f"--target={self._first_pid}")
        return ["nsenter", *spaces, "env", f"--chdir={folder}", f"SLURM_CONF={self.home}/conf"]

    def call(self, *command):
        whole = [*self.inside(self.home), *map(str, command)]
        done = subprocess.run(whole, capture_output=True, text=True)
        assert done.returncode == 0, f"{command}: {done.stderr}"
        return done.stdout.strip()

    def facts(self, job):
        words = self.call("scontrol", "--oneliner", "show", "job", job).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def ended(self, job):
        """Waits for the job's end, and returns what Slurm knows of it."""
        wait_for(lambda: self.facts(job)["JobState"] in ("COMPLETED", "FAILED"), "the job's end")
        return self.facts(job)


@contextmanager
def slurm_cluster():
    """Every daemon and job ends with the namespaces' first process."""
    # A socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        home = Path(folder)
        (home / "conf").write_text(_CONFIGURATION.format(home=home))
        (home / "key").touch(mode=0o600)
        (home / "key").write_bytes(secrets.token_bytes(128))
        spaces = ("--net", "--uts", "--pid", "--mount-proc", "--kill-child")
        with (home / "daemons.log").open("w") as log:
            daemons = subprocess.Popen(
                ["unshare", *spaces, "bash", "-ec", _DAEMONS],
                cwd=home,
                env=os.environ | {"SLURM_CONF": f"{home}/conf"},
                stdout=log,
                stderr=log,
            )
        try:
            wait_for((home / "started").exists, "the daemons")
            [first] = psutil.Process(daemons.pid).children()
            cluster = Cluster(home, first.pid)
            wait_for(lambda: cluster.call("sinfo", "-h", "-o", "%D %T") == "2 idle", "two nodes")
            yield cluster
        finally:
            daemons.kill()
            daemons.wait()
            print((home / "daemons.log").read_text()[-3000:])
