"""One submission of examples/job.sbatch, and what can be seen of it from outside."""

import re
from pathlib import Path

import psutil
from private_slurm import output, wait_for

from sparsemd import RunReader

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
STEPS = 60
SETTINGS = {
    "structure": str(EXAMPLES / "water-100.xyz"),
    "solver": "sparse",
    "temperature": 300,
    "thermostat": "langevin",
    "seed": 1,
    "steps": STEPS,
    "frame_every": 2,
    "checkpoint_every": 5,
}
_ACTIVE = ("PENDING", "CONFIGURING", "RUNNING", "COMPLETING", "REQUEUED")


class Job:
    """A job on `ranks` ranks in `folder`. `flags` go to sbatch, and `settings` to the input file."""

    def __init__(self, folder: Path, ranks: int, *flags: str, threads: int = 1, **settings: object) -> None:
        folder.mkdir(exist_ok=True)
        lines = [f"{name} = {value!r}\n" for name, value in (SETTINGS | settings).items()]
        (folder / "water.toml").write_text("".join(lines))
        size = ("--nodes=1", f"--ntasks-per-node={ranks}", f"--cpus-per-task={threads}")
        script = (EXAMPLES / "job.sbatch", "water.toml", "run.h5")
        self.id = output("sbatch", "--parsable", *size, *flags, *script, folder=folder)
        self.run, self._log = folder / "run.h5", folder / f"slurm-{self.id}.out"

    def log(self) -> str:
        return self._log.read_text() if self._log.exists() else ""

    def field(self, name: str) -> str:
        return re.findall(rf"\b{name}=(\S+)", output("scontrol", "show", "job", self.id))[0]

    def active(self) -> bool:
        return self.field("JobState") in _ACTIVE

    def requeues(self) -> int:
        return int(self.field("Restarts"))

    def expect_end(self, state: str, most_requeues: int = 0, seconds: float = 600) -> None:
        wait_for(f"job {self.id} to end", lambda: not self.active() or self.requeues() > most_requeues, seconds)
        found, requeues = self.field("JobState"), self.requeues()
        assert found == state and requeues <= most_requeues, f"job {self.id} is {found} after {requeues} requeues"

    def wait_for_text(self, text: str, count: int = 1) -> None:
        wait_for(repr(text), lambda: self.log().count(text) >= count or not self.active())
        assert self.log().count(text) >= count, f"job {self.id} has ended without {text!r}"

    def checkpoint(self) -> int:
        with RunReader(self.run) as reader:
            return reader.checkpoint_step

    def ranks_under_way(self, start: int = 1) -> list[psutil.Process]:
        """The ranks in order, as soon as the job's start number `start` has written a checkpoint after a step."""
        self.wait_for_text(" solver, ", start)
        first = int(re.findall(r"; step (\d+) to", self.log())[-1])
        rows = [line.split() for line in output("scontrol", "listpids", self.id).splitlines()[1:]]
        pids = {int(rank): int(pid) for pid, _, step, _, rank in rows if step.isdigit() and rank.isdigit()}
        wait_for("a checkpoint", lambda: self.run.exists() and self.checkpoint() > first)
        return [psutil.Process(pids[rank]) for rank in sorted(pids)]


def hold_until_signalled(ranks: list[psutil.Process]) -> None:
    """Suspend the ranks, so that a short run meets its time limit on any machine.

    Slurm wakes them itself: it sends SIGCONT just before the signal of `--signal`.
    """
    for rank in ranks:
        rank.suspend()
    wait_for("the ranks to halt", lambda: ranks[0].status() == psutil.STATUS_STOPPED, 10)
    wait_for("Slurm's signal", lambda: ranks[0].status() != psutil.STATUS_STOPPED, 90)
