"""A Slurm of one node, whose configuration, state, key and socket lie in a temporary folder."""

import contextlib
import getpass
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path


def output(*command: object, folder: Path | None = None) -> str:
    """What a command prints. It must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"`{' '.join(words)}` ended with {done.returncode}: {done.stderr.strip()}"
    return done.stdout.strip()


def wait_for(what: str, condition: Callable[[], object], seconds: float = 600) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {what}"
        time.sleep(0.05)


def cancel_jobs() -> None:
    if jobs := output("squeue", "--noheader", "--format=%i").split():
        subprocess.run(["scancel", *jobs], capture_output=True)  # one may have ended since
        wait_for("the jobs to end", lambda: not output("squeue", "--noheader"), 90)


@contextlib.contextmanager
def private_slurm(logs: Path) -> Iterator[None]:
    """Within this block, Slurm's commands reach the private Slurm and no other. Its daemons write to `logs`."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        _configure(folder)
        output("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        # Without --force, munged wants a socket that all users can reach.
        stack.enter_context(_daemon(logs, "munged", "-F", "--force", f"--socket={folder}/munge.socket", *files))
        wait_for(f"munged; see {logs}", (folder / "munge.socket").exists, 30)
        stack.enter_context(_daemon(logs, "slurmctld", "-D"))
        stack.enter_context(_daemon(logs, "slurmd", "-D"))
        wait_for(f"an idle node; see {logs}", _node_is_idle, 60)
        stack.callback(cancel_jobs)
        yield


def _configure(folder: Path) -> None:
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = {"controller_port": one.getsockname()[1], "node_port": other.getsockname()[1]}
    template = Path(__file__).with_name("slurm.conf").read_text()
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(template.format(folder=folder, host=host, user=getpass.getuser(), **ports))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    for name in list(os.environ):
        if name.startswith(("SLURM", "SBATCH_", "SRUN_", "SQUEUE_", "SINFO_", "SCANCEL_", "SCONTROL_", "PMI")):
            del os.environ[name]
    os.environ.update(
        SLURM_CONF=str(folder / "slurm.conf"),
        PMIX_MCA_psec="native",  # or PMIx may ask the system's munged
    )


def _node_is_idle() -> bool:
    return subprocess.run(["sinfo", "--noheader", "--format=%T"], capture_output=True).stdout.strip() == b"idle"


@contextlib.contextmanager
def _daemon(logs: Path, *command: str) -> Iterator[None]:
    with open(logs / f"{command[0]}.log", "w") as log:
        # In a session of its own, it outlives a Ctrl-C for long enough to end the jobs.
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
