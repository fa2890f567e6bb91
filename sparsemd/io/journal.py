"""All-or-nothing changes to an HDF5 file, which HDF5 itself does not offer.

HDF5 works on a file object that keeps every write in memory. A commit then goes to disk in this order:

1. the bytes past the old end, which nothing refers to yet;
2. after them a journal: every change to the old bytes, sealed by a checksum;
3. those changes, the head of the file last and in one write, since it holds the length of every dataset;
4. the journal is cut off.

An fsync follows each of the first three. Until 2 is complete the old file is untouched, and HDF5 ignores what follows
its end. From then on a reader lays the journal over the file, and the next writer replays it.

The journal begins with the old head. That tells it from the journal of a later commit, which a copy of a file that is
being written may end in.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import io
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any

HEAD = 1 << 15  # bytes at the start of a run file that hold the superblock and every object header
_SIGNATURE = b"\x89HDF\r\n\x1a\n\x03"  # with the superblock's version
_END_ADDRESS = struct.Struct("<28xQ")  # where that superblock says the file ends
_PATCH = struct.Struct("<QQ")  # offset, length
_BLOCK = 1 << 20  # bytes of a journal, or of what lies past the old end, that are written together
_SEAL = struct.Struct("<QI16s")  # the journal's length, its CRC-32, the mark
_MARK = b"sparsemd journal"

Patch = tuple[int, bytes]


def write_at(descriptor: int, data: bytes | bytearray, offset: int) -> None:
    """Write all of `data`, or raise."""
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view, offset = view[written:], offset + written


def sync(descriptor: int) -> None:
    """Wait until what was written is on the disk, where the file system can tell."""
    if hasattr(fcntl, "F_FULLFSYNC"):  # macOS, whose fsync leaves the data in the drive's cache
        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def _read_journal(descriptor: int, head: bytes) -> list[Patch]:
    """The changes of an unfinished commit; none unless its journal is complete, and follows from `head`."""
    end = os.fstat(descriptor).st_size - _SEAL.size
    seal = os.pread(descriptor, _SEAL.size, max(end, 0))
    if len(seal) < _SEAL.size or not seal.endswith(_MARK):
        return []
    length, expected, _ = _SEAL.unpack(seal)
    position, checksum, patches = end - length, 0, []
    while 0 <= position < end:
        header = os.pread(descriptor, _PATCH.size, position)
        if len(header) < _PATCH.size:
            return []
        offset, size = _PATCH.unpack(header)
        data = os.pread(descriptor, min(size, end - position), position + _PATCH.size)
        checksum = zlib.crc32(data, zlib.crc32(header, checksum))
        patches.append((offset, data))
        position += _PATCH.size + size
    if checksum != expected:
        return []
    if len(patches) < 2 or patches[0][0]:  # earlier releases left out the old head
        return patches
    versions = zip(head, patches[0][1], patches[-1][1], strict=False)
    return patches[1:] if all(found in (old, new) for found, old, new in versions) else []


def _write_journal(descriptor: int, patches: list[Patch], offset: int) -> None:
    block, length, checksum = bytearray(), 0, 0
    for start, data in patches:
        if len(block) > _BLOCK:
            write_at(descriptor, block, offset + length)
            block, length, checksum = bytearray(), length + len(block), zlib.crc32(block, checksum)
        block += _PATCH.pack(start, len(data))
        block += data
    block += _SEAL.pack(length + len(block), zlib.crc32(block, checksum), _MARK)
    write_at(descriptor, block, offset + length)


def _apply(descriptor: int, patches: list[Patch], size: int) -> None:
    for offset, data in patches:
        write_at(descriptor, data, offset)
    sync(descriptor)
    os.ftruncate(descriptor, size)


def _overlay(target: memoryview, start: int, offset: int, data: bytes | bytearray | memoryview) -> None:
    """Copy the part of `data`, which lies at `offset`, that falls into `target`, which lies at `start`."""
    low, high = max(start, offset), min(start + len(target), offset + len(data))
    if low < high:
        target[low - start : high - start] = memoryview(data)[low - offset : high - offset]


class Snapshot(io.RawIOBase):
    """The file as of its last commit, for h5py to read. The head is kept, so later commits change no length."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._position = 0
        while True:
            self._head_on_disk = os.pread(descriptor, HEAD, 0)
            self._patches = _read_journal(descriptor, self._head_on_disk)
            if self.is_current():
                break
        self.head = bytearray(self._head_on_disk)
        for offset, data in self._patches:
            _overlay(memoryview(self.head), 0, offset, data)
        self.size = os.fstat(descriptor).st_size
        if self.head.startswith(_SIGNATURE) and len(self.head) >= _END_ADDRESS.size:
            self.size = min(self.size, *_END_ADDRESS.unpack_from(self.head))

    def is_current(self) -> bool:
        """Whether nothing has been committed since."""
        return os.pread(self._descriptor, HEAD, 0) == self._head_on_disk

    def repair(self) -> None:
        """Finish a commit that was cut short after its journal, or drop one that was cut short before."""
        if os.fstat(self._descriptor).st_size > self.size:
            _apply(self._descriptor, self._patches, self.size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def _fill(self, target: memoryview, start: int) -> None:
        count = os.preadv(self._descriptor, [target], start)
        target[count:] = bytes(len(target) - count)
        for offset, data in self._patches:
            if offset < start + len(target) and start < offset + len(data):
                _overlay(target, start, offset, data)
        _overlay(target, start, 0, self.head)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        self._fill(target, self._position)
        self._position += len(target)
        return len(target)


class Transaction(Snapshot):
    """A repaired or empty file, for h5py to change. Nothing reaches the disk before `commit`."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor)
        self._old_size = self.size
        self._end = self.size  # the farthest that it has reached
        self._tail: list[bytearray] = []  # in blocks, as one buffer would be copied whenever it grows

    def _tail_within(self, start: int, stop: int) -> Iterator[tuple[int, bytearray]]:
        first = max(start - self._old_size, 0) // _BLOCK
        return zip(range(self._old_size + first * _BLOCK, stop, _BLOCK), self._tail[first:], strict=False)

    def _fill(self, target: memoryview, start: int) -> None:
        super()._fill(target, start)
        for offset, block in self._tail_within(start, start + len(target)):
            _overlay(target, start, offset, block)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        while self._end < self.size:
            if (room := (self._old_size - self._end) % _BLOCK) == 0:
                self._tail.append(bytearray())
            more = min(room or _BLOCK, self.size - self._end)
            self._tail[-1] += bytes(more)
            self._end += more
        return self.size

    def write(self, buffer: Any) -> int:
        data, start = memoryview(buffer).cast("B"), self._position
        self._position += len(data)
        self.truncate(max(self.size, self._position))
        _overlay(memoryview(self.head), 0, start, data)
        for offset, block in self._tail_within(start, self._position):
            _overlay(memoryview(block), offset, start, data)
        low, high = max(start, len(self.head)), min(self._position, self._old_size)
        if low < high:
            self._patches.append((low, bytes(data[low - start : high - start])))
        return len(data)

    def commit(self) -> None:
        """Make the changes durable. After an OSError the file holds all of them or none."""
        patches = [*self._patches, (0, bytes(self.head))]
        try:
            for offset, block in self._tail_within(0, self._end):
                write_at(self._descriptor, block, offset)
            sync(self._descriptor)
            _write_journal(self._descriptor, [(0, self._head_on_disk), *patches], self._end)
            sync(self._descriptor)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, self._old_size)
            raise
        _apply(self._descriptor, patches, self.size)
