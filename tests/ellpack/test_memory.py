"""Memory stays for reuse while nothing is alive, as between two steps, and goes back when that is asked for."""

import ctypes

import pytest

from ellpack import arena, pages
from ellpack.simd import PAGE

SIZE = 150 << 20  # more than a slab or a chunk


@pytest.fixture(autouse=True)
def nothing_else_alive(monkeypatch):
    monkeypatch.setattr(pages, "_stock", pages._Stock())
    monkeypatch.setattr(arena, "_chunks", [])


def marks(held):
    return [ctypes.c_int64.from_address(address) for address in held.addresses.tolist()]


def marked(size):
    held = pages.Pages(size)
    for mark in marks(held):
        mark.value = 7
    return held


def test_pages_are_used_again():
    marked(SIZE)
    again = pages.Pages(SIZE)
    assert {mark.value for mark in marks(again)} == {7}


def test_chunks_are_used_again():
    small, large = arena.take(PAGE), arena.take(SIZE)
    large[-1] = 7
    del small, large
    assert arena.take(SIZE)[-1] == 7


def test_a_release_spares_what_is_in_use():
    held, kept = marked(3 * PAGE), arena.take(PAGE)
    kept[:] = 7
    marked(SIZE), arena.take(SIZE)
    pages.release(), arena.release()
    assert len(pages._stock.slabs) == len(arena._chunks) == 1
    others = pages.Pages(SIZE)
    for mark in marks(others):
        mark.value = 0
    arena.take(PAGE)[:] = 0
    assert {mark.value for mark in marks(held)} == set(kept.tolist()) == {7}
