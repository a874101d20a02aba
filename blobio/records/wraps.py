"""wrap and roll: turning the live log into a chain of blobs, and forgetting the older links."""

from __future__ import annotations

import os
import time

from blobio.errors import EINVAL, refusal
from blobio.records.format import MAX_RECORD, is_record
from blobio.udig import algorithm_of, fits_grammar, is_valid
from blobio.unix.disk import Descriptor, locked, names_in, read_span, remove, write_all
from blobio.wire.bodies import format_udigs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from blobio.records.format import Request
    from blobio.records.live import LiveLog
    from blobio.store.base import Store

_LONGEST_UDIG = 8 + 1 + 128


def parse_set(name: str, chunks: Iterable[bytes]) -> Iterator[str]:
    """Yield the members of a udig set: one or more lines, each a udig and a newline."""
    rest, count = b"", 0
    for chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            udig = line.decode("latin-1")
            if not fits_grammar(udig):
                raise refusal(EINVAL, f"{name} is not a udig set: line {count + 1} is no udig")
            count += 1
            yield udig
        if len(rest) > _LONGEST_UDIG:
            break
    if rest or not count:
        raise refusal(EINVAL, f"{name} is not a udig set: line {count + 1} is no udig")


def looks_wrapped(store: Store, udig: str) -> bool:
    """Does a blob begin as a log or a wrap set does?"""
    with store.open(udig) as blob:
        line, newline, _ = next(blob.chunks(), b"")[: MAX_RECORD + 1].partition(b"\n")
    return bool(newline) and (is_record(line) or fits_grammar(line.decode("latin-1")))


class Wraps:
    """spool/wrap holds each wrapped log as UDIG.brr until it is rolled."""

    def __init__(self, log: LiveLog, store: Store) -> None:
        self.folder = f"{log.folder}/wrap"
        self.store = store
        self.sets = store  # where roll finds a set
        self._log = log
        self._disk = log.disk

    def is_unrolled(self, udig: str) -> bool:
        return os.path.exists(self._path(udig))

    def unrolled(self) -> list[str]:
        names = (name.removesuffix(".brr") for name in names_in(self.folder) if name[-4:] == ".brr")
        return [name for name in names if fits_grammar(name)]

    def wrap(self, algorithm: str, request: Request, netflow: str) -> str:
        """Return the udig of the new set. The request's record begins the next log."""
        with locked(self.folder), self.store.receive(algorithm) as frozen:
            request.start_ns = time.time_ns()  # taken in turn, so that it orders the logs
            self._adopt_strays(algorithm)
            earlier = sorted(self.unrolled(), key=self._first_line, reverse=True)
            self._restore_blobs(earlier)
            # Copy the bulk with the log unlocked, so that other requests are held up only briefly.
            with self._log.hold() as held:
                settled, live = held.size, Descriptor(os.dup(held.fd))
            with live:
                for chunk in self._read(live.fd, 0, settled):
                    frozen.write(chunk)
                self._disk.sync_all([live.fd])
            with self._log.hold() as held:
                for chunk in self._read(held.fd, settled, held.size):
                    frozen.write(chunk)
                self._disk.sync_all([held.fd])
                newest = self.store.commit_one(frozen)
                members = format_udigs([newest, *(udig for udig in earlier if udig != newest)])
                udig = self.store.put(algorithm, [members])
                request.udig, request.size = udig, len(members)
                self._switch_logs(newest, request.record(netflow, "ok", request.elapsed_ns()))
        return udig

    def roll(self, udig: str) -> None:
        with locked(self.folder):
            unrolled = set(self.unrolled())
            with self.sets.open(udig) as blob:
                rolled = {each for each in parse_set(udig, blob.chunks()) if each in unrolled}
            known = [member for member in rolled if is_valid(member)]
            for member, failure in zip(known, self.store.keep(known), strict=True):
                if failure:  # the file in spool/wrap may be the last good copy
                    self._store_file(algorithm_of(member), self._path(member))
            for member in rolled:
                remove(self._path(member))
            self._disk.sync_folder(self.folder)

    def undo_interrupted(self) -> None:
        """Drop the next log of a wrap that died before its first rename."""
        with self._log.hold():
            remove(self._log.successor)

    def _switch_logs(self, newest: str, first_record: str) -> None:
        log = self._log
        try:
            with Descriptor(
                self._disk.create(log.successor, os.O_WRONLY | os.O_TRUNC)
            ) as successor:
                write_all(successor.fd, first_record.encode())
                self._disk.sync_all([successor.fd])
            self._disk.sync_folder(log.folder)
            os.rename(log.path, self._path(newest))  # from here on, anyone can finish the wrap
        except BaseException:
            remove(log.successor)
            raise
        self._disk.sync_folder(self.folder)
        os.rename(log.successor, log.path)
        self._disk.sync_folder(log.folder)

    def _adopt_strays(self, algorithm: str) -> None:
        """Wrap bio4d's live log, and any that a C server froze but never wrapped."""
        with self._log.hold():  # which may take bio4d's log over as ours
            names = names_in(self._log.folder)
        for name in names:
            if name == "bio4d.brr" or (
                name.startswith(("biod-", "bio4d-")) and name[-4:] == ".brr"
            ):
                path = f"{self._log.folder}/{name}"
                os.rename(path, self._path(self._store_file(algorithm, path)))

    def _restore_blobs(self, udigs: list[str]) -> None:
        known = [udig for udig in udigs if is_valid(udig)]
        for udig, size in zip(known, self.store.sizes(known), strict=True):
            if size is None:
                self._store_file(algorithm_of(udig), self._path(udig))

    def _store_file(self, name: str, path: str) -> str:
        with Descriptor(os.open(path, os.O_RDONLY)) as file:
            return self.store.put(name, self._read(file.fd, 0, os.fstat(file.fd).st_size))

    def _read(self, fd: int, start: int, end: int) -> Iterator[bytes]:
        for chunk in read_span(fd, start, end):
            self.store.observer.progress()
            yield chunk

    def _first_line(self, udig: str) -> bytes:
        with Descriptor(os.open(self._path(udig), os.O_RDONLY)) as file:
            return os.read(file.fd, 64)

    def _path(self, udig: str) -> str:
        return f"{self.folder}/{udig}.brr"
