"""The trials under Slurm. slurm.sh starts this as: slurm_trials.py FOLDER [TRIAL...]"""

import functools
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from job import EXAMPLES, STEPS, Job, hold_until_signalled
from private_slurm import cancel_jobs, output, private_slurm, wait_for

from sparsemd import RunReader

ENERGY_LIMIT, POSITION_LIMIT = 5e-3, 1e-3  # eV and Å, between runs on different numbers of ranks


@functools.cache
def uninterrupted(work: Path, ranks: int) -> Path:
    job = Job(work / f"uninterrupted-{ranks}", ranks)
    job.expect_end("COMPLETED")
    assert f'"ranks": {ranks}' in job.log(), f"job {job.id} did not run on {ranks} ranks"
    return job.run


def compare(run: Path, reference: Path, exact: bool = False) -> str:
    """Check that a run has every step and frame once, and that it agrees with the reference."""
    with RunReader(run) as one, RunReader(reference) as other:
        assert one.column("step").tolist() == list(range(STEPS + 1)), "steps are lost or doubled"
        frames = range(other.frame_count)
        steps = [[reader.frame_step(index) for index in range(reader.frame_count)] for reader in (one, other)]
        assert steps[0] == steps[1], "frames are lost or doubled"
        energy = np.abs(one.column("total_energy") - other.column("total_energy")).max()
        position = np.abs([one.frame(index).positions - other.frame(index).positions for index in frames]).max()
    found = f"{energy:.1g} eV and {position:.1g} Å"
    agree = energy == position == 0 if exact else energy < ENERGY_LIMIT and position < POSITION_LIMIT
    assert agree, f"the runs differ by {found}"
    return "bit for bit" if exact else f"within {found}"


def hello(work: Path) -> str:
    page = (Path(__file__).resolve().parent.parent / "docs" / "clusters.md").read_text(encoding="utf-8")
    command = re.findall(r"^srun .*helloworld$", page, re.MULTILINE)[0]
    printed = output(*command.split(), folder=work)
    assert "process 0 of 2" in printed and "process 1 of 2" in printed, printed
    return f"`{command}` finds two ranks"


def shell(work: Path) -> str:
    run = f"sparsemd run {shlex.quote(str(EXAMPLES / 'water-32.xyz'))} --steps 2"
    typed = f"sparsemd --help && {run} && sparsemd report run.h5 && mpirun -n 2 {run} --output two.h5"
    (folder := work / "shell").mkdir()
    keyboard, terminal = os.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    srun = subprocess.Popen(["srun", "-n", "4", "--pty", "bash", "--norc"], cwd=folder, **streams)
    try:
        os.write(keyboard, f"unset HISTFILE; ({typed}) &>log; exit\n".encode())
        wait_for("the shell to end", lambda: srun.poll() is not None)
    finally:
        srun.kill()
        os.close(keyboard)
        os.close(terminal)
    assert srun.returncode == 0, f"the shell has ended with {srun.returncode}"
    assert re.findall(r"solver, (\d+) rank", (folder / "log").read_text()) == ["1", "2"], "not one rank and then two"
    return "--help, run, report and mpirun work when typed in `srun -n 4 --pty bash`"


def ranks(work: Path) -> str:
    one = uninterrupted(work, 1)
    return f"{STEPS} steps on 4 ranks agree with 1 rank {compare(uninterrupted(work, 4), one)}"


def time_limit(work: Path) -> str:
    """Two limits in a row, since Slurm must send its signal to a requeued job too."""
    reference = uninterrupted(work, 4)
    job = Job(work / "time_limit", 4, "--time=2", "--signal=USR1@60")

    def stops() -> list[int]:
        return [int(step) for step in re.findall(r"Stopped by SIGUSR1 at step (\d+)", job.log())]

    for start in (1, 2):
        hold_until_signalled(job.ranks_under_way(start))
        job.wait_for_text("srun has ended with status 75", start)
        assert job.checkpoint() == stops()[-1], f"no checkpoint at step {stops()[-1]}"
    job.expect_end("COMPLETED", most_requeues=10)  # on a busy machine, the rest meets the limit too
    assert job.requeues() == len(stops()), f"{job.requeues()} requeues for {len(stops())} stops"
    agreement = compare(job.run, reference, exact=True)
    return f"checkpoint, status 75 and requeue at steps {stops()}; the result is the uninterrupted run's {agreement}"


def killed_rank(work: Path) -> str:
    reference = uninterrupted(work, 4)
    job = Job(work / "killed_rank", 4)
    processes = job.ranks_under_way()
    processes[2].kill()
    killed = time.monotonic()
    job.expect_end("FAILED", seconds=45)  # srun sends SIGTERM, and SIGKILL after KillWait, which is 30 s
    seconds, step = time.monotonic() - killed, job.checkpoint()
    assert not psutil.wait_procs(processes, timeout=5)[1], "ranks have outlived the job"
    assert step < STEPS, "the kill came too late"
    following = Job(work / "killed_rank", 3, threads=2)
    following.expect_end("COMPLETED")
    assert re.search(f"3 ranks of 2 threads.*; step {step} to", following.log()), f"no resume from step {step}"
    return f"the job on 4 ranks ends in {seconds:.0f} s; 3 resume at step {step}, {compare(job.run, reference)}"


def cancel(work: Path) -> str:
    job = Job(work / "cancel", 2, steps=10**6)
    job.ranks_under_way()
    output("scancel", job.id)
    job.expect_end("CANCELLED", seconds=60)
    with RunReader(job.run) as reader:
        stops = [event.step for event in reader.events if event.kind == "stop"]
    assert stops == [job.checkpoint()], "no checkpoint at the stop"
    return f"scancel gives a checkpoint at step {stops[0]}, and no requeue"


def bad_input(work: Path) -> str:
    job = Job(work / "bad_input", 2, timestep=0)
    job.expect_end("FAILED")
    assert job.log().count("sparsemd: error:") == 1, "not exactly one message"
    assert job.field("ExitCode") == "2:0", f"the status is {job.field('ExitCode')}"
    return "one message, status 2, and no requeue"


def no_progress(work: Path) -> str:
    job = Job(work / "no_progress", 2, mixer="linear", mixing=0.01, scf_max_iterations=10**4)
    job.wait_for_text("SCF")
    output("scancel", "--signal=USR1", job.id)
    job.expect_end("FAILED")
    assert "Not requeued" in job.log(), "no reason given"
    return "a job that is stopped in its set-up is not requeued"


_IN_ORDER = (hello, shell, ranks, time_limit, killed_rank, cancel, bad_input, no_progress)
TRIALS = {trial.__name__: trial for trial in _IN_ORDER}


def main(work: Path, names: list[str]) -> int:
    if unknown := set(names) - set(TRIALS):
        sys.exit(f"No trial {', '.join(sorted(unknown))}. There are: {', '.join(TRIALS)}.")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # so that the daemons are stopped
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    failed = False
    with private_slurm(work):
        print(f"ok  start: {output('sinfo', '--version')}, one node", flush=True)
        for name in names or TRIALS:
            started = time.monotonic()
            try:
                print(f"ok  {name}: {TRIALS[name](work)} ({time.monotonic() - started:.0f} s)", flush=True)
            except (AssertionError, OSError, psutil.Error) as error:
                print(f"FAILED  {name}: {error}; see {work}", flush=True)
                failed = True
                cancel_jobs()
    return int(failed)


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
    except AssertionError as error:
        sys.exit(f"FAILED  Slurm: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
