"""When MPI is started, and for how many threads."""

import os

import pytest

from ellpack import launcher
from tests.support import EXAMPLES, python, sparsemd

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": str(os.getpid())}  # this process is the shell
TYPED = {"process_group": 0}  # as an interactive shell starts a command
LIBRARY = "import ellpack; ellpack.world()"
COMMAND = "from sparsemd.cli.main import main; main(['run'])"
LEVEL = "from mpi4py import MPI; print([k for k, v in vars(MPI).items() if 'THREAD_' in k and v == MPI.Query_thread()])"


@pytest.mark.parametrize(
    ("script", "variables", "level"),
    [
        (COMMAND, {}, "FUNNELED"),
        (LIBRARY, {}, "SERIALIZED"),
        (LIBRARY, {"MPI4PY_RC_THREAD_LEVEL": "funneled"}, "FUNNELED"),
        (f"import mpi4py; mpi4py.rc.thread_level = 'multiple'; {LIBRARY}", {}, "MULTIPLE"),
        (f"import mpi4py; mpi4py.rc.threads = False; {LIBRARY}", {}, "SINGLE"),
    ],
)
def test_the_thread_level_is_what_is_needed_or_asked_for(script, variables, level):
    done = python("-c", f"{script}; {LEVEL}", ranks=2, env=os.environ | variables)
    assert done.stdout.count(f"['THREAD_{level}']") == 2, done.stdout + done.stderr


def test_an_unknown_thread_level_is_refused():
    done = sparsemd("run", ranks=2, env=os.environ | {"MPI4PY_RC_THREAD_LEVEL": "many"})
    assert (done.returncode, done.stderr.count("no thread level 'many'")) == (2, 1)


def test_a_run_typed_in_a_slurm_shell_is_one_process_and_other_commands_need_no_mpi(tmp_path):
    words = "run", EXAMPLES / "water-32.xyz", "--steps", 1
    done = sparsemd(*words, cwd=tmp_path, env=os.environ | SHELL | {"PMI_SIZE": "4", "PMI_RANK": "0"}, **TYPED)
    assert done.returncode == 0 and "1 rank of" in done.stderr, done.stderr
    commands = ["--version", "--help", "run --help", "report run.h5", "export run.h5"]
    commands += ["build water --molecules 8 --output box.xyz"]
    script = (
        f"import sys; from sparsemd.cli.main import main; statuses = [main(words.split()) for words in {commands}];"
        "print(statuses, 'mpi4py' in sys.modules)"
    )
    done = python("-c", script, cwd=tmp_path, env=os.environ | STEP)
    assert done.stdout.endswith("[0, 0, 0, 0, 0, 0] False\n"), done.stderr


def test_an_mpirun_typed_in_a_slurm_shell_starts_ranks():
    script = "import ellpack; print(ellpack.world().size, end='')"
    variables = os.environ | SHELL | {"HYDRA_BOOTSTRAP": "fork"}
    assert python("-c", script, ranks=2, env=variables, **TYPED).stdout == "22"


@pytest.mark.parametrize("variables", [STEP, SHELL])
def test_a_task_of_an_srun_that_does_not_match_is_refused(variables, tmp_path):
    """With SHELL: that srun was typed in a shell, and this process stands for the script that is its task."""
    done = sparsemd("run", EXAMPLES / "water-32.xyz", cwd=tmp_path, env=os.environ | variables)
    assert done.returncode == 2 and "do not match" in done.stderr and "--mpi=pmix" in done.stderr


def test_the_other_tasks_of_a_step_with_a_terminal_are_ranks(monkeypatch):
    monkeypatch.setattr(os, "environ", STEP | {"SLURM_PTY_PORT": "40000", "SLURM_PROCID": "3"})
    assert launcher.launcher_rank() == 3


@pytest.mark.parametrize(("words", "status", "text"), [("run --help", 0, "usage:"), ("report no.h5", 2, "Cannot read")])
def test_under_a_launcher_one_copy_speaks(words, status, text):
    done = sparsemd(*words.split(), ranks=2)
    assert (done.returncode, (done.stdout + done.stderr).count(text)) == (status, 1)
