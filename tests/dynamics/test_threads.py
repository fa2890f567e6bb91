"""How many threads a calculation takes, and that its host keeps its own."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from ase.build import molecule
from threadpoolctl import threadpool_info, threadpool_limits

import ellpack
from ellpack import threads
from sparsemd import CalculationError, SparseMD, simulate
from sparsemd.dynamics import threads as choice
from sparsemd.dynamics.integrator import Integrator
from sparsemd.dynamics.single_point import GroundStates
from sparsemd.systems.tight_binding import TightBindingSystem
from tests.support import EXAMPLES, sparsemd


def counts():
    return threads.thread_count(), {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def host():
    """A program with counts of its own."""
    with threadpool_limits(3):
        ellpack.set_threads(5)
        yield counts()
    ellpack.set_threads(1)


def watch(monkeypatch, owner, name):
    """The counts at each call of a method."""
    seen, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: seen.append(counts()) or method(*arguments))
    return seen


@pytest.mark.parametrize(
    ("variable", "given", "count", "warning"),
    [
        ("1", None, 1, ""),
        (" 4,2", None, 4, ""),
        ("4", 2, 2, ""),
        ("", None, 6, ""),
        ("0", None, 6, "is ignored"),
        ("-1", None, 6, "is ignored"),
        ("two", None, 6, "is ignored"),
        ("8", None, 8, "only 6 cores, so they take turns. Lower OMP_NUM_THREADS"),
    ],
)
def test_omp_num_threads_is_the_default(host, monkeypatch, caplog, variable, given, count, warning):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    for module in (threads, choice):
        monkeypatch.setattr(module, "core_share", lambda _: 6)
    seen = watch(monkeypatch, GroundStates, "at")
    for _ in range(2):
        SparseMD(threads=given).get_potential_energy(molecule("H2"))
    assert seen == [(count, {1})] * 2
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert len(warnings) == bool(warning) and warning in "".join(warnings)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="binds a process to a core")
def test_ranks_with_more_threads_than_cores_are_told_once_how_to_bind(tmp_path):
    done = sparsemd(
        *("run", EXAMPLES / "water-32.xyz", "--steps", 0, "--solver", "dense", "--json"),
        ranks=2,
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "2"},
        preexec_fn=lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}),
    )
    assert json.loads(done.stdout)["threads"] == 2 and "2 ranks of 2 threads on 1 core;" in done.stderr
    assert [done.stderr.count(flag) for flag in ("slot:PE=2", "-bind-to core:2", "--cpus-per-task=2")] == [1, 1, 1]


def test_the_calculator_keeps_its_counts_to_itself(host, monkeypatch):
    seen, atoms = watch(monkeypatch, GroundStates, "at"), molecule("H2O")
    calculators = SparseMD(threads=1), SparseMD(threads=2)
    for calculator in calculators * 2:
        atoms.rattle()
        calculator.get_forces(atoms)
        assert counts() == host
    assert seen == [(1, {1}), (2, {1})] * 2
    with pytest.raises(CalculationError):
        SparseMD(scf_max_iterations=1).get_forces(atoms)
    assert counts() == host


def test_the_model_is_set_up_alike_in_any_host(host, monkeypatch):
    seen = watch(monkeypatch, TightBindingSystem, "__init__")
    SparseMD(threads=2).get_forces(molecule("H2O"))
    assert seen == [(2, {1})]


def test_calculators_on_several_threads_leave_no_trace_either(host):
    with ThreadPoolExecutor(4) as pool:
        energies = set(pool.map(lambda _: SparseMD(threads=1).get_potential_energy(molecule("H2O")), range(12)))
    assert len(energies) == 1 and counts() == host


def test_between_the_steps_of_simulate_the_counts_are_the_hosts(host, monkeypatch):
    seen = watch(monkeypatch, Integrator, "step")
    assert [counts() for _ in simulate(molecule("H2O"), steps=2, guard=False, threads=2)] == [host] * 3
    assert seen == [(2, {1})] * 2 and counts() == host
