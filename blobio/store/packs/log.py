"""The packs as one log, which any number of processes append to and look things up in.

The index lags behind the log, so that a put costs one write and one sync. The entries that it
lacks, the tail, are all in the last pack, and each process reads them for itself. The file `state`
says where the tail begins and ends. It is never synced, and so is trusted only while some process
has had the packs open ever since it was written.
"""

from __future__ import annotations

import errno
import fcntl
import os
from struct import Struct
from zlib import crc32

from blobio.store.base import Observer
from blobio.store.packs import entries, recovery
from blobio.store.packs.entries import OBSOLETE, TAKEN
from blobio.store.packs.folder import fill_reserve, index_path, pack_path, packs_in
from blobio.store.packs.index import Index
from blobio.unix.disk import Disk, try_lock, write_at
from blobio.unix.handles import Handle

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from blobio.store.packs.entries import Draft, Place

PACK_SIZE = 64 << 20
LONGEST_TAIL = 16384
_ZEROS_AHEAD = 1 << 20
_SMALL_APPEND = 64 << 10
_MOST_OPEN = 128

_STATE = Struct("<IIII")  # the index's generation, the last pack, and its tail's start and end
_STATE_SIZE = _STATE.size + 5  # then a CRC, and a byte that is set while an append is under way
_SYNCED = Struct("<II")  # a pack, and how much of it is known to be durable
_SYNCED_AT = 32


class PackLog(Handle):
    """`with log:` holds the right to append. Call the other methods with `mutex` held."""

    def __init__(self, folder: str, disk: Disk) -> None:
        super().__init__(folder, disk)
        self.observer = Observer()
        self.is_writable = True
        self.tail: dict[bytes, Place | None] = {}
        self.pack = self.start = self.end = self._generation = 0
        self._index: Index | None = None
        self._files: dict[int, int] = {}
        self._state = self._users = -1
        self.seen = b""  # the state that this process has caught up with
        self._depth = self._allocated = 0

    def close(self) -> None:
        with self.mutex:
            self._drop_index()
            for fd in (*self._files.values(), self._state, self._users):
                if fd >= 0:
                    os.close(fd)
            self._files.clear()
            self._state = self._users = -1
            self.seen, self.pack = b"", 0

    def __enter__(self) -> None:
        self.mutex.acquire()
        try:
            if self._state < 0:
                self._open()
            if not self.is_writable:
                raise OSError(errno.EROFS, f"cannot write to {self.folder}")
            self._lock()
        except BaseException:
            self.mutex.release()
            raise
        try:
            if self._depth == 1:
                state = os.pread(self._state, _STATE_SIZE, 0)
                if state != self.seen and not self._adopt(state):
                    self._recover()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        self._unlock()
        self.mutex.release()

    def _lock(self) -> None:
        if not self._depth:
            fcntl.flock(self._state, fcntl.LOCK_EX)
        self._depth += 1

    def _unlock(self) -> None:
        self._depth -= 1
        if not self._depth:
            fcntl.flock(self._state, fcntl.LOCK_UN)

    def _open(self) -> None:
        try:
            self._state = self.disk.create(f"{self.folder}/state", os.O_RDWR)
            self._users = self.disk.create(f"{self.folder}/users", os.O_RDONLY)
            self.is_writable = True
        except OSError as error:
            self.close()
            if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM):
                raise
            self.is_writable = False
            return
        try:
            self._lock()
            try:
                if try_lock(self._users) or not self._adopt(os.pread(self._state, _STATE_SIZE, 0)):
                    self._recover()
                fcntl.flock(self._users, fcntl.LOCK_SH)
            finally:
                self._unlock()
        except BaseException:
            self.close()
            raise

    def refresh(self) -> None:
        """Catch up with the other processes, and wait for none unless something is amiss."""
        if self._state < 0:
            self._open()
            if not self.is_writable:
                self._look_without_writing()
                return
        state = os.pread(self._state, _STATE_SIZE, 0)[:-1] + b"\0"  # an append may be under way
        while state != self.seen:
            start = self.pack, self.start
            if not self._adopt(state):
                with self:
                    return
            if (self.pack, self.start) == start:
                return
            # The tail that was just read may have been compacted away meanwhile.
            state = os.pread(self._state, _STATE_SIZE, 0)[:-1] + b"\0"

    def _adopt(self, state: bytes) -> bool:
        """Return False if the state is torn, or names files that are not there."""
        fields = state[: _STATE.size]
        if len(state) < _STATE_SIZE or state != _sealed(fields):
            return False
        generation, pack, start, end = _STATE.unpack(fields)
        try:
            if generation != self._generation:
                self._use_index(generation)
            self._read_tail(pack, start, end)
        except OSError:
            return False
        self.seen = state
        return True

    def _read_tail(self, pack: int, start: int, end: int) -> None:
        if (pack, start) != (self.pack, self.start) or end < self.end:
            self.tail, self._allocated = {}, 0
            self.pack, self.start, self.end = pack, start, start
        tail, fd = self.tail, self.file(pack)
        unread = entries.scan(fd, pack, self.end, end) if self.end < end else ()
        for offset, key, flags, length, size, _, _, cancelled in unread:
            if not flags & OBSOLETE:
                tail[key] = None if flags & TAKEN else (pack, offset, flags, length, size)
            elif (place := self.find(key)) and place[:2] == cancelled:  # only after a rebuild
                tail[key] = None
        self.end = end

    def _publish(self, pack: int, start: int, end: int) -> None:
        state = _sealed(_STATE.pack(self._generation, pack, start, end))
        os.pwrite(self._state, state, 0)
        self._read_tail(pack, start, end)
        self.seen = state

    def _use_index(self, generation: int) -> None:
        self._drop_index()
        path = index_path(self.folder, generation)
        if not os.path.getsize(path):  # LMDB would take it for a new one
            raise OSError(errno.EIO, f"{path} is empty")
        if self.is_writable and not os.access(f"{path}-lock", os.F_OK):
            Index.prepare(path, self.disk)
        self._index, self._generation = Index(path, self.is_writable), generation

    def _drop_index(self) -> None:
        if self._index:
            self._index.close()
        self._index, self._generation = None, 0

    def _recover(self, reindex: bool = False) -> None:
        self.seen, self.pack = b"", 0
        if not packs_in(self.folder):
            self._create(1)
        last, progress = packs_in(self.folder)[-1], self.observer.alive
        generation = recovery.newest_generation(self.folder)
        try:
            if not reindex:
                self._use_index(generation)
                reindex = self.index.position() > (last, os.fstat(self.file(last)).st_size)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EIO):
                raise
            reindex = True
        if reindex:
            old = os.pread(self._state, 4, 0)
            generation = max(generation, int.from_bytes(old, "little") & 0xFFFFFF) + 1
            recovery.rebuild(self.folder, self.disk, generation, last, progress)
            self._use_index(generation)
        recovery.catch_up(self.index, self.folder, last, progress)
        self.disk.sync_folder(self.folder)  # whoever made the last pack may have died before this
        start, end = self._mended_tail(last)
        os.pwrite(self._state, _SYNCED.pack(last, min(end, self._synced(last))), _SYNCED_AT)
        self._publish(last, start, end)
        if len(self.tail) >= LONGEST_TAIL // 64:  # or each short-lived process would read it again
            self.try_checkpoint()

    def _mended_tail(self, last: int) -> tuple[int, int]:
        indexed, start = self.index.position()
        start, synced = start if indexed == last else 0, self._synced(last)
        return start, recovery.mend(self.file(last), last, start, synced, self.is_writable)

    def _look_without_writing(self) -> None:
        if packs := packs_in(self.folder):
            self._use_index(recovery.newest_generation(self.folder))
            self._read_tail(packs[-1], *self._mended_tail(packs[-1]))

    def reindex(self) -> None:
        """Build the index anew, without opening the old one: LMDB may crash on a damaged file."""
        with self.mutex:
            self.close()
            self._state = self.disk.create(f"{self.folder}/state", os.O_RDWR)
            self._lock()
            try:
                self._recover(reindex=True)
            finally:
                self._unlock()
                self.close()

    @property
    def index(self) -> Index:
        assert self._index is not None
        return self._index

    def find(self, key: bytes) -> Place | None:
        """Answer as of the last refresh, or later."""
        if key in self.tail:
            return self.tail[key]
        return self._index.get(key) if self._index else None

    def find_many(self, keys: Sequence[bytes]) -> list[Place | None]:
        places = self._index.get_many(keys) if self._index else [None] * len(keys)
        return list(map(self.tail.get, keys, places))

    def file(self, pack: int) -> int:
        if (fd := self._files.get(pack)) is None:
            if len(self._files) >= _MOST_OPEN:
                os.close(self._files.pop(next(iter(self._files))))
            flags = os.O_RDWR if self.is_writable else os.O_RDONLY
            fd = self._files[pack] = os.open(pack_path(self.folder, pack), flags)
        return fd

    def append(self, drafts: Sequence[Draft], frees_space: bool = False) -> None:
        """Add entries, which others see at once. They are durable after the next `sync`."""
        if self.end >= PACK_SIZE:
            self.begin_pack()
        pack, start = self.pack, self.end
        data, offsets = entries.encode(drafts, pack, start)
        end = start + len(data)
        fd = self.file(pack)
        os.pwrite(self._state, b"\1", _STATE_SIZE - 1)
        try:
            if end > self._allocated and not frees_space:
                self._allocate(fd, start, end)
            write_at(fd, data, start)
        except BaseException:
            self._allocated = 0
            os.ftruncate(fd, start)
            os.pwrite(self._state, b"\0", _STATE_SIZE - 1)
            raise
        tail = self.tail
        for (key, flags, size, _, _, body, _), offset in zip(drafts, offsets, strict=True):
            if not flags & OBSOLETE:
                tail[key] = None if flags & TAKEN else (pack, offset, flags, len(body), size)
        self.end = end
        self._publish(pack, self.start, end)

    def _allocate(self, fd: int, start: int, end: int) -> None:
        """Write zeros ahead of small appends, whose syncs then have no metadata to write."""
        self._allocated = size = os.fstat(fd).st_size
        if end > size:
            fill_reserve(self.folder, self.disk)
            if end - start < _SMALL_APPEND:
                ahead = min(_ZEROS_AHEAD, max(_SMALL_APPEND, start // 4))
                try:
                    self._allocated = size + os.pwrite(fd, bytes(ahead), size)
                except OSError:  # there may still be room for the entries
                    pass

    def sync(self, always: bool = False) -> None:
        """Make durable all that this process has seen. Earlier packs are durable already."""
        if (always or self.disk.sync) and self._synced(self.pack) < self.end:
            os.fdatasync(self.file(self.pack))
            if self.is_writable:
                os.pwrite(self._state, _SYNCED.pack(self.pack, self.end), _SYNCED_AT)

    def _synced(self, pack: int) -> int:
        mark = os.pread(self._state, _SYNCED.size, _SYNCED_AT) if self._state >= 0 else b""
        marked, end = _SYNCED.unpack(mark.ljust(_SYNCED.size, b"\0"))
        return int(end) if marked == pack else 0

    def checkpoint(self) -> None:
        """Move the tail into the index. Both are synced, or a power cut could ruin the index."""
        pack, end, generation = self.pack, self.end, self._generation
        if self.start < end:
            self.sync(always=True)
            self.index.advance(pack, end, lambda at: entries.scan(self.file(pack), pack, at, end))
            with self:
                if (self.pack, self._generation) == (pack, generation) and self.start < end:
                    self._publish(pack, end, self.end)

    def try_checkpoint(self) -> None:
        try:
            self.checkpoint()
        except OSError:  # the disk is full, and the tail does as well
            pass

    def limit_tail(self) -> None:
        if len(self.tail) >= LONGEST_TAIL:
            self.try_checkpoint()

    def try_begin_pack_early(self) -> None:
        """Spare a writer the checkpoint that ends a pack, and the memory that LMDB takes for it."""
        if self.end >= (nearly_full := PACK_SIZE * 3 // 4):
            try:
                self.checkpoint()  # most of it, while others can still append
                with self:
                    if self.end >= nearly_full:
                        self.begin_pack()
            except OSError:  # the disk is full
                pass

    def begin_pack(self) -> None:
        self.checkpoint()
        os.ftruncate(self.file(self.pack), self.end)
        os.pwrite(self._state, b"\1", _STATE_SIZE - 1)
        self._create(self.pack + 1)
        self._publish(self.pack + 1, 0, 0)

    def _create(self, pack: int) -> None:
        os.close(self.disk.create(pack_path(self.folder, pack)))
        Disk().sync_folder(self.folder)


def _sealed(fields: bytes) -> bytes:
    return fields + crc32(fields).to_bytes(4, "little") + b"\0"
