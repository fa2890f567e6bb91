"""What is written comes back, through our reader and through other programs."""

import contextlib
import dataclasses
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sparsemd.dynamics.records import Event
from sparsemd.errors import InputError
from sparsemd.io.journal import HEAD
from sparsemd.io.run_layout import FORMAT_VERSION, pack_checkpoint, unpack_checkpoint
from sparsemd.io.run_reader import RunReader
from sparsemd.io.run_writer import RunWriter
from sparsemd.settings import Settings
from tests.io import scripted

quick = settings(max_examples=60)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return scripted.write(tmp_path_factory.mktemp("run") / "run.h5", 25)


@pytest.mark.parametrize(("periodic", "spin"), [(True, False), (False, True)])
def test_round_trip(tmp_path, periodic, spin):
    path = scripted.write(tmp_path / "é @ run.h5", 25, periodic=periodic, spin=spin)
    assert list(tmp_path.iterdir()) == [path]
    with RunReader(path) as reader:
        assert Settings(**reader.settings) == Settings(frame_every=3)
        assert (reader.checksum, reader.periodic, reader.step_count, reader.frame_count) == (
            "checksum",
            periodic,
            26,
            9,
        )
        assert np.array_equal(reader.numbers, scripted.NUMBERS) and np.array_equal(reader.masses, scripted.MASSES)
        assert np.isnan(reader.column("gap")).all()
        assert reader.events == [Event(step, "guard", f"a burst of 1 Å at {step}") for step in (5, 12, 19)]
        assert (reader.frame_step(-1), reader.frame_time(-1), reader.checkpoint()["step"]) == (24, 6.0, 20)
        for index in range(9):
            scripted.assert_frame(reader.frame(index), scripted.frame_at(3 * index, periodic, spin))
        with pytest.raises(IndexError):
            reader.frame(9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("periodic", [True, False])
def test_mdanalysis_opens_the_trajectory(tmp_path, periodic):
    mdanalysis = pytest.importorskip("MDAnalysis")
    path = scripted.write(tmp_path / "run.h5", 12, periodic=periodic)
    trajectory = mdanalysis.Universe.empty(33).load_new(str(path), format="H5MD").trajectory
    found, expected = trajectory[2], scripted.frame_at(6)
    assert (len(trajectory), found.time) == (5, pytest.approx(1.5e-3))  # MDAnalysis uses ps and kJ/mol
    np.testing.assert_allclose(found.positions, expected.positions, rtol=1e-6)
    np.testing.assert_allclose(found.velocities, 1e3 * expected.velocities, rtol=1e-6)
    np.testing.assert_allclose(found.forces, 96.4853 * expected.forces, rtol=1e-5)
    assert found.dimensions == (pytest.approx([9, 10, 11.006, 90, 90, 90]) if periodic else None)


@quick
@given(st.integers(-40, 40), st.none() | st.integers(-40, 40), st.integers(1, 30))
def test_columns_slice_like_lists(run, start, stop, stride):
    with RunReader(run) as reader:
        assert reader.column("step", start, stop, stride).tolist() == list(range(26))[start:stop:stride]


@quick
@given(
    st.dictionaries(
        st.text("abc./_ é", min_size=1),
        st.integers() | st.floats() | st.text() | arrays.arrays(st.sampled_from(["f4", "f8", "i4", "?"]), (2, 3)),
    )
)
def test_a_checkpoint_keeps_every_value_and_type(checkpoint):
    found = unpack_checkpoint(pack_checkpoint(checkpoint))
    assert {name: repr(value) for name, value in found.items()} == {k: repr(v) for k, v in checkpoint.items()}
    np.testing.assert_equal(found, checkpoint)


def test_a_newer_format_is_refused(tmp_path):
    path = scripted.write(tmp_path / "run.h5", 1)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    for opener in (RunReader, RunWriter.reopen):
        with pytest.raises(InputError, match=f"format version {FORMAT_VERSION + 1}.*newer sparsemd"):
            opener(path)


def test_other_files_are_refused_by_name(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("3\n\nO 0 0 0\n")
    (tmp_path / "folder").mkdir()
    h5py.File(tmp_path / "foreign", "w").close()
    for name in ("empty", "text", "folder", "foreign", "missing"):
        with pytest.raises(InputError, match=name):
            RunReader(tmp_path / name)


@settings(quick, max_examples=30)
@given(st.floats(0, 0.999), st.booleans())
def test_damage_gives_a_message_or_goes_unread(run, where, cut):
    data = bytearray(run.read_bytes())
    start = int(where * len(data))
    data[start:] = b"" if cut else b"\xff" * 64 + data[start + 64 :]
    (damaged := run.with_name("damaged.h5")).write_bytes(data)
    with pytest.raises(InputError) if cut else contextlib.suppress(InputError), RunReader(damaged) as reader:
        reader.frame(-1)
        assert np.array_equal(reader.checkpoint()["history"], scripted.checkpoint_at(20)["history"])


def test_steps_must_come_in_order(tmp_path):
    with scripted.create(tmp_path / "run.h5") as writer:
        writer.append(scripted.step_at(0))
        for wrong in (0, 2):
            with pytest.raises(ValueError, match="needs step 1"):
                writer.append(scripted.step_at(wrong))


def test_every_length_lies_in_the_head(tmp_path):
    """A reader's view is consistent only because the head, read in one piece, holds all object headers."""
    with h5py.File(scripted.write(tmp_path / "run.h5", 30, spin=True)) as file:
        ends = []
        file.visititems(lambda _, item: ends.append((info := h5py.h5o.get_info(item.id)).addr + info.hdr.space.total))
    assert max(ends) <= HEAD


def test_a_long_run_wastes_no_space_and_is_read_in_little_memory(tmp_path):
    with scripted.create(path := tmp_path / "run.h5") as writer:
        for step in range(1501):
            writer.append(dataclasses.replace(scripted.step_at(step), events=[]))  # each takes a 4 kB block of text
    with h5py.File(path) as file:
        sizes = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    assert path.stat().st_size < 1.25 * sum(sizes)
    tracemalloc.start()
    with RunReader(path) as reader:
        for index in range(0, reader.frame_count, 5):
            reader.frame(index)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(sizes) / 5
