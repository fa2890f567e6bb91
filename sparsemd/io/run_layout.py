"""Where everything lies in a run file, and how it is encoded. docs/run-file.md describes the same for users."""

from __future__ import annotations

import io
import json
import zipfile
from typing import Any

import h5py
import numpy as np

from ..dynamics.records import COLUMNS, PRESSURES, SHOCK_COLUMNS, Frame
from ..geometry.fixed import Fixed
from ..version import __version__

FORMAT = "sparsemd run"
FORMAT_VERSION = 4
COLUMNS_SINCE = {"electron_error": 2, "patches": 2, "force_error": 3, "threshold": 3}  # by the format that brought them
COLUMNS_SINCE |= dict.fromkeys(("stage", "entropy_term", *PRESSURES, *SHOCK_COLUMNS), 4)
SETTINGS_BEFORE = {"kpoints": [1, 1, 1]}  # what held in a run from before there was the setting
VERSIONS = ("v110", "v110")  # of HDF5: the oldest format whose chunk index only ever grows at its end
TRAJECTORY = "particles/trajectory"
FRAME_STEP = f"{TRAJECTORY}/position/step"
FRAME_TIME = f"{TRAJECTORY}/position/time"
EVENT_FIELDS = ("step", "kind", "message")
_KILOJOULES_PER_MOLE = 96.48533212331  # in one eV; MDAnalysis knows forces in no other unit
_CHUNK_BYTES = 4096
_UNIT_SYSTEM = "sparsemd"  # H5MD's "SI" has no Å, amu or e
# H5MD wants strings of fixed length, but MDAnalysis knows its units only in those of variable length.
_FIXED_UNITS = ("amu", "e", "muB")

# Field of a Frame: its H5MD element, type, unit, and that unit's count in ours
ELEMENTS = {
    "positions": ("position", "f8", "Angstrom", 1.0),
    "velocities": ("velocity", "f8", "Angstrom fs-1", 1.0),
    "forces": ("force", "f4", "kJ mol-1 Angstrom-1", _KILOJOULES_PER_MOLE),
    "cell": ("box/edges", "f8", "Angstrom", 1.0),
    "charges": ("charge", "f8", "e", 1.0),
    "magmoms": ("magnetic_moment", "f8", "muB", 1.0),
}


def _series(file: h5py.File, name: str, dtype: Any, unit: str = "", shape: tuple[int, ...] = (), rows: int = 0) -> None:
    """An empty dataset that grows along its first axis. It is not compressed, so what is written never moves."""
    rows = rows or max(1, _CHUNK_BYTES // (8 * int(np.prod(shape))))
    dataset = file.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=(rows, *shape))
    if unit:
        _set_unit(dataset, unit)


def _set_unit(dataset: h5py.Dataset, unit: str) -> None:
    if not dataset.name.startswith(f"/{TRAJECTORY}"):
        dataset.attrs["unit"] = unit
    elif unit in _FIXED_UNITS:
        dataset.attrs["unit"] = np.bytes_(unit)
    else:
        dataset.attrs.create("unit", unit, dtype=h5py.string_dtype("ascii"))


def _column(file: h5py.File, name: str) -> None:
    _series(file, f"steps/{name}", "f8" if COLUMNS[name] else "i8", COLUMNS[name])


def unrecorded(name: str, rows: int) -> np.ndarray:
    """What stands in a column for the steps of a format that lacked it: NaN, or a count of 0."""
    return np.full(rows, np.nan) if COLUMNS[name] else np.zeros(rows, "i8")


def upgrade(file: h5py.File) -> None:
    """Bring a file of an older format up to this one, before steps are added."""
    if (version := file.attrs["format_version"]) < FORMAT_VERSION:
        rows = len(file["steps/step"])
        for name in (name for name, since in COLUMNS_SINCE.items() if since > version):
            _column(file, name)
            file[f"steps/{name}"].resize(rows, axis=0)
            file[f"steps/{name}"][:] = unrecorded(name, rows)
        file.attrs.modify("format_version", FORMAT_VERSION)


def lay_out(
    file: h5py.File, frame: Frame, numbers: np.ndarray, masses: np.ndarray, checksum: str, fixed: Fixed | None
) -> None:
    """Create every group and dataset, empty, for frames like `frame`."""
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, model_checksum=checksum)
    file.attrs.update(settings="", folder="", resumes=0)
    file.create_group("h5md").attrs["version"] = np.array([1, 1], "i4")
    file.create_group("h5md/author").attrs["name"] = np.bytes_("unknown")
    file.create_group("h5md/creator").attrs.update(name=np.bytes_("sparsemd"), version=np.bytes_(__version__))
    file.create_group("h5md/modules/units").attrs.update(version=np.array([1, 0], "i4"), system=np.bytes_(_UNIT_SYSTEM))
    boundary = np.array(["none" if frame.cell is None else "periodic"] * 3, "S8")
    file.create_group(f"{TRAJECTORY}/box").attrs.update(dimension=np.int32(3), boundary=boundary)
    _series(file, FRAME_STEP, "i8")
    _series(file, FRAME_TIME, "f8", "fs")
    for field, (element, dtype, unit, _) in ELEMENTS.items():
        if (value := getattr(frame, field)) is not None:
            _series(file, f"{TRAJECTORY}/{element}/value", dtype, unit, np.shape(value))
            if element != "position":
                file[f"{TRAJECTORY}/{element}/step"] = file[FRAME_STEP]
                file[f"{TRAJECTORY}/{element}/time"] = file[FRAME_TIME]
    _series(file, "bonds/end", "i8")
    _series(file, "bonds/atoms", "i4", shape=(2,), rows=max(1024, len(numbers)))
    _series(file, "bonds/order", "f4", rows=max(1024, len(numbers)))
    for name in COLUMNS:
        _column(file, name)
    for name in EVENT_FIELDS:
        _series(file, f"events/{name}", "i8" if name == "step" else h5py.string_dtype(), rows=64)
    _series(file, "checkpoint/state", "u1", rows=min(max(1 << 14, 64 * len(numbers)), 1 << 22))
    file["checkpoint"].attrs.update(step=0, bytes=0, frames=0, events=0)
    file[f"{TRAJECTORY}/species"] = np.asarray(numbers, "i4")
    file[f"{TRAJECTORY}/mass"] = np.asarray(masses, "f8")
    _set_unit(file[f"{TRAJECTORY}/mass"], "amu")
    file[f"{TRAJECTORY}/charge"].attrs["type"] = np.bytes_("effective")
    if fixed is not None:
        file["fixed/kind"], file["fixed/projector"] = fixed.kinds, fixed.projectors


def pack_checkpoint(checkpoint: dict[str, Any]) -> np.ndarray:
    """The bytes of an .npz archive: one member per array, and one with all plain values as JSON."""
    arrays = {name: value for name, value in checkpoint.items() if isinstance(value, np.ndarray | np.generic)}
    plain = {name: value for name, value in checkpoint.items() if name not in arrays}
    members: dict[str, Any] = {f"array.{name}": value for name, value in arrays.items()}
    archive = io.BytesIO(bytes(sum(array.nbytes + 1024 for array in arrays.values()) + (1 << 14)))  # growing copies
    np.savez(archive, plain=np.frombuffer(json.dumps(plain).encode(), "u1"), **members)
    return np.frombuffer(archive.getbuffer(), "u1", archive.tell())


def unpack_checkpoint(data: np.ndarray) -> dict[str, Any]:
    """The inverse of `pack_checkpoint`. The archive's own checksums reveal damage."""
    stream = io.BytesIO(data.tobytes())
    try:
        with zipfile.ZipFile(stream) as members:
            intact = not any(one.compress_type for one in members.infolist()) and members.testzip() is None
    except Exception:  # a damaged directory can name any compression
        intact = False
    if not intact:
        raise ValueError("its checkpoint fails its checksums")
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as archive:
        arrays = {name.removeprefix("array."): archive[name] for name in archive.files if name != "plain"}
        plain = json.loads(archive["plain"].tobytes())
    return plain | {name: value if value.ndim else value[()] for name, value in arrays.items()}
