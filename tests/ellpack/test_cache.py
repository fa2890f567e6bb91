"""The cache of compiled code never gives stale code, and stays small. A tiny package stands for a user of it."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import llvmlite
import numba
import numpy as np
import pytest

from ellpack import jit
from tests.support import python

LOOPS = """
from ellpack.jit import compiled
from .constants import FACTOR

@compiled
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "user").mkdir()
    (folder / "loops.py").write_text(LOOPS)
    (folder / "constants.py").write_text("FACTOR = 2")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    forget()


def forget():
    for name in ("user", "user.loops", "user.constants"):
        sys.modules.pop(name, None)
    jit.cache_folder.cache_clear()


def new_job():
    forget()
    return importlib.import_module("user.loops").scaled


def test_code_is_loaded_again_for_its_own_types_and_from_any_copy_of_the_sources(package, monkeypatch):
    first = new_job()
    assert (first(3), first(0.25)) == (6, 0.5)
    monkeypatch.syspath_prepend(shutil.copytree(package, package.parent / "elsewhere" / "user").parent)
    second = new_job()
    assert (second(0.25), second(3)) == (0.5, 6)
    assert (len(second.stats.cache_hits), len(second.stats.cache_misses)) == (2, 0)


def test_a_constant_in_another_file_is_noticed(package):
    assert new_job()(1) == 2
    (package / "constants.py").write_text("FACTOR = 3")
    assert new_job()(1) == 3


def test_the_hash_follows_ellpack_and_the_compilers(package, monkeypatch):
    ellpack = shutil.copytree(Path(jit.__file__).parent, package.parent / "library")
    monkeypatch.setattr(jit, "__file__", str(ellpack / "jit.py"))
    hashes = {jit.source_hash(package)}
    (ellpack / "block.py").write_text("")
    hashes.add(jit.source_hash(package))
    for module in (numba, llvmlite, np):
        monkeypatch.setattr(module, "__version__", "99")
        hashes.add(jit.source_hash(package))
    assert len(hashes) == 5


def test_code_of_sources_that_changed_under_a_job_is_not_kept(package):
    new_job()
    (package / "constants.py").write_text("FACTOR = 3")
    importlib.reload(sys.modules["user.constants"])
    assert importlib.reload(sys.modules["user.loops"]).scaled(1) == 3
    (package / "constants.py").write_text("FACTOR = 2")
    assert new_job()(1) == 2


def test_a_save_that_fails_halfway_leaves_no_old_code_in_use(package):
    def job(limit=""):
        script = f"from resource import *; from user.loops import scaled; {limit}print(scaled(1))"
        return python("-B", "-c", script, cwd=package.parent).stdout

    assert new_job()(1) == 2
    (package / "loops.py").write_text(LOOPS.replace("FACTOR * x", "FACTOR + x"))
    assert job("setrlimit(RLIMIT_FSIZE, (3000, 3000)); ") == "3\n"
    assert new_job()(1) == 3


def test_a_damaged_file_is_compiled_again(package):
    assert new_job()(1) == 2
    (file,) = [path for path in jit.cache_folder(package).iterdir() if path.stat().st_size]
    file.write_bytes(file.read_bytes().replace(b"\x7fELF", bytes(4)))
    again = new_job()
    assert again(1) == 2 and not again.stats.cache_hits


def test_the_folders_used_last_are_kept_and_a_job_survives_the_loss_of_its_own(package):
    running, root = new_job(), jit.cache_folder(package).parent
    assert running(1) == 2
    os.utime(lost := jit.cache_folder(package), (0, 0))
    (root / "notes").mkdir()
    for factor in range(3, jit.KEPT_FOLDERS + 5):
        (package / "constants.py").write_text(f"FACTOR = {factor}")
        new_job()
    assert len(list(root.glob("user-*"))) == jit.KEPT_FOLDERS and (root / "notes").exists() and not lost.exists()
    assert (running(2), running(0.25)) == (4, 0.5)
