"""What is sent to each queue, with shell scripts for its commands. Dask stays on loopback."""

import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest

from saea_torch.evaluation import cluster, queues

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Jobs are shell scripts.")
TAKES = "echo >> taken; echo Submitted batch job $(wc -l < taken)"


@pytest.fixture
def command(monkeypatch):
    folder = Path("bin").absolute()
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)

    def write(name, text):
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)

    for name in ("scancel", "bkill", "qdel"):
        write(name, "exit 0")
    return write


def queue(scheduler, folder="jobs", **table):
    table = {"scheduler": scheduler, "jobs": 1, "memory": "1GB", "host": "127.0.0.1"} | table
    return cluster.Cluster(table, Path(folder))


def script_sent(command, scheduler, **table):
    for name in ("sbatch", "bsub", "qsub"):
        command(name, 'cat "$@" > sent; echo "lng: No such queue." >&2; exit 255')
    with pytest.raises(OSError, match="job: lng: No such queue"), queue(scheduler, **table) as jobs:
        jobs.submit(abs, 1)
    return Path("sent").read_text()


@pytest.mark.parametrize("scheduler", ["slurm", "pbs", "lsf", "sge"])
def test_a_folder_with_a_space_stays_one_word(command, scheduler):
    lines = script_sent(command, scheduler, folder="Jo's wing").splitlines()
    folder = str(Path("Jo's wing").absolute())
    logs = [shlex.split(line)[2:] for line in lines if " -o " in line or " -e " in line]
    assert len(logs) == 2 and all(len(words) == 1 and folder in words[0] for words in logs)
    words = shlex.split(lines[-1])
    assert words[0] == sys.executable and words[words.index("--tls-key") + 1].startswith(folder)


@pytest.mark.parametrize(
    ("given", "sent"), [("02:00:00", "2:00"), ("1-00:59:01", "25:00"), ("02:30", "02:30")]
)
def test_lsf_gets_hours_and_minutes(command, given, sent):
    assert f"#BSUB -W {sent}\n" in script_sent(command, "lsf", walltime=given)


def test_sge_needs_a_parallel_environment_for_several_cores(command):
    with pytest.raises(ValueError, match="-pe smp 4"), queue("sge", cores=4) as jobs:
        jobs.submit(abs, 1)
    assert "#$ -pe mp 4" in script_sent(command, "sge", cores=4, job_extra_directives=["-pe mp 4"])


def test_dasks_own_settings_are_kept_and_may_change_the_threads(command):
    site = {"job-script-prologue": ["export MKL_NUM_THREADS=3"], "worker-extra-args": ["--own"]}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        *prologue, worker = script_sent(command, "slurm", cores=8, processes=2).splitlines()
    env = subprocess.check_output(["sh", "-c", "\n".join([*prologue, "env"])], text=True)
    for start in ("\n", "PRE_SPAWN_ENVIRON__"):
        assert (
            f"{start}OMP_NUM_THREADS=4\n" in f"\n{env}"
            and f"{start}MKL_NUM_THREADS=3\n" in f"\n{env}"
        )
    assert "--own" in worker


@pytest.fixture
def impatient(monkeypatch):
    for name in ("_LOOK", "_ASK_THE_QUEUE"):
        monkeypatch.setattr(cluster, name, 0)


def test_slurm_is_asked_once_and_only_the_jobs_that_left_are_replaced(command, impatient):
    command("sbatch", TAKES)
    command("squeue", "echo $* >> asked; echo 1; echo 3")
    with queue("slurm", jobs=3) as jobs:
        jobs.submit(abs, 1).cancel()
        jobs.capacity()
        assert Path("asked").read_text().split()[2:] == ["--jobs=1,2,3"]
        command("squeue", "echo Socket timed out >&2; exit 1")
        jobs.capacity()
    assert len(Path("taken").read_text()) == 4


def test_a_later_refusal_is_tried_again_until_it_is_hopeless(command, impatient, monkeypatch):
    command("sbatch", f"[ -e busy ] && rm busy && echo Socket timed out >&2 && exit 1; {TAKES}")
    command("squeue", "exit 0")
    with queue("slurm") as jobs:
        jobs.submit(abs, 1).cancel()
        Path("busy").touch()
        with pytest.warns(UserWarning, match="Socket timed out"):
            jobs.capacity()
        jobs.capacity()
        assert len(Path("taken").read_text()) == 2
        command("sbatch", "echo Account expired >&2; exit 1")
        monkeypatch.setattr(cluster, "_OUTAGE", 0)
        with pytest.warns(UserWarning, match="Account expired"):
            jobs.capacity()
        with pytest.raises(OSError, match="Account expired"):
            jobs.capacity()


def test_a_name_on_loopback_is_never_what_other_nodes_are_sent_to(monkeypatch):
    """The addresses are made up, and nothing is opened."""
    interfaces = {"lo": "127.0.0.1", "eth0": "192.0.2.7"}
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    monkeypatch.setattr(
        "psutil.net_if_addrs",
        lambda: {
            n: [SimpleNamespace(family=socket.AF_INET, address=a)] for n, a in interfaces.items()
        },
    )
    assert queues.own_address() == "192.0.2.7"
    interfaces["ib0"] = "198.51.100.7"
    with pytest.raises(ValueError, match=r"192\.0\.2\.7 on eth0, 198\.51\.100\.7 on ib0"):
        queues.own_address()
