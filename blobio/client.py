"""The Python API."""

from __future__ import annotations

import itertools
import os
import stat

from blobio import udig as udigs
from blobio.address import DEFAULT_PORT, TWO_STAGE, parse_address
from blobio.blob import Blob, Closing
from blobio.errors import BlobioError, Corrupt, NotFound, UsageError
from blobio.files.output import save
from blobio.files.source import check_unchanged, open_file, open_source
from blobio.tenure import DEFAULT_GRACE
from blobio.transport import open_transport
from blobio.transport.connection import Dialer
from blobio.transport.digests import resolve, resolve_many

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Sequence

    from blobio.files.output import Writable
    from blobio.files.source import Data, Path
    from blobio.names import Version
    from blobio.snapshots import Problem, Restored, Saved, Snapshot
    from blobio.transport.base import Transport

DEFAULT_TIMEOUT = 60.0


def connect(
    service: str | Sequence[str] | None = None,
    *,
    algorithm: str | None = None,
    timeout: float | None = DEFAULT_TIMEOUT,
    token: str | None = None,
) -> Client:
    """Connect to `service`, else to $BLOBIO_SERVICE, else to localhost:1797.

    Of several services, in a list or between commas, the first that works is used.
    `algorithm` names new blobs. `timeout` is the longest silence to bear, in seconds.
    `token` is for an HTTP gateway, and defaults to $BLOBIO_TOKEN.
    """
    if timeout is not None and not timeout > 0:
        raise UsageError("timeout must be above 0, or None")
    if not (service is None or isinstance(service, str)):
        service = ",".join(service)
    dialer = new_dialer(service, timeout)
    dialer.token = token or ""
    chosen = udigs.parse_algorithm(algorithm) if algorithm else default_algorithm(dialer)
    (transport := open_transport(dialer)).create()
    return Client(transport, chosen, str(dialer.address))


def new_dialer(
    service: str | None, timeout: float | None, trace: Callable[[str], None] | None = None
) -> Dialer:
    if service is None:
        service = os.environ.get("BLOBIO_SERVICE") or f"localhost:{DEFAULT_PORT}"
    if "," in service:
        from blobio.transport.failover import dialer_of_several

        return dialer_of_several(service, timeout, trace)
    return Dialer(parse_address(service), timeout, trace)


def default_algorithm(dialer: Dialer) -> str:
    return "sha" if dialer.address.dialect == TWO_STAGE else udigs.DEFAULT_ALGORITHM


def give_file(
    transport: Transport, path: Path, name: str, announce: Callable[[str], None] = lambda _: None
) -> str:
    """Store a file, and delete it once the service surely has what the file still holds."""
    before = os.lstat(path)
    if not stat.S_ISREG(before.st_mode):
        raise UsageError(f"{os.fspath(path)}: only a regular file can be given; put it instead")

    def forget() -> None:
        check_unchanged(path, before, os.lstat(path))
        announce(blob.udig)
        os.unlink(path)

    with open_file(path, name) as blob:
        return transport.give(blob, forget)


class Client(Closing):
    """A service's blobs. Get one from `connect`. Threads may share it.

    Where a method takes a udig, a bare digest will do.
    """

    def __init__(self, transport: Transport, algorithm: str, service: str = "") -> None:
        self._service = service
        self._transport = transport
        self._algorithm = algorithm

    def close(self) -> None:
        self._transport.close()

    def put(self, data: Data, *, algorithm: str | None = None) -> str:
        """Store bytes, the file at a pathlib.Path, or a binary stream. Return the udig."""
        with open_source(data, self._choose(algorithm)) as blob:
            return self._transport.put(blob)

    def put_many(self, items: Iterable[Data], *, algorithm: str | None = None) -> list[str]:
        """Store each item, pipelined. Return the udigs in order, or raise the first failure."""
        name = self._choose(algorithm)

        def blobs() -> Iterator[Blob]:
            for item in items:
                with open_source(item, name) as blob:
                    yield blob

        stored = []
        for result in self._transport.put_many(blobs()):
            if isinstance(result, BlobioError):
                raise result
            stored.append(result)
        return stored

    def get(self, udig: str) -> bytes:
        with self._transport.open(self._udig(udig)) as blob:
            return blob.read()

    def get_many(self, names: Iterable[str]) -> Iterator[bytes]:
        """Yield each udig's bytes in order, pipelined. A failure is raised in its turn."""
        typed = map(udigs.parse_or_digest, names)
        for is_udig, run in itertools.groupby(typed, lambda name: ":" in name):
            if not is_udig:  # each needs a question first, which cannot join the pipeline
                yield from map(self.get, run)
                continue
            for result in self._transport.open_many(run):
                if isinstance(result, BlobioError):
                    raise result
                yield result.read()

    def get_into(self, udig: str, target: Path | Writable) -> None:
        """Write a blob of any size to a path, whole or not at all, or to a binary stream."""
        with self._transport.open(self._udig(udig)) as blob:
            save(blob.chunks(), target)

    def get_range(self, udig: str, offset: int, length: int) -> bytes:
        """Return up to `length` bytes from `offset`. A digest cannot vouch for a part."""
        if not (0 <= offset < 1 << 63 and 0 <= length < 1 << 63):
            raise UsageError("offset and length must be from 0 to 2**63 - 1")
        return b"".join(self._transport.read_range(self._udig(udig), offset, length))

    def take(self, udig: str, target: Path | Writable) -> None:
        """Like `get_into`; once the copy is synced, the service forgets the blob."""
        self._transport.take(self._udig(udig), lambda blob: save(blob.chunks(), target))

    def give(self, path: Path, *, algorithm: str | None = None) -> str:
        """Store a file and then delete it. Return the udig."""
        return give_file(self._transport, path, self._choose(algorithm))

    def eat(self, udig: str) -> bool:
        """Have the service verify its copy. Return False if that is missing or damaged."""
        try:
            self._transport.eat(self._udig(udig))
        except (NotFound, Corrupt):
            return False
        return True

    def sizes(self, names: Iterable[str]) -> list[int | None]:
        """Return each blob's size, or None if the service lacks it. Nothing is verified."""
        found = resolve_many(self._transport, [udigs.parse_or_digest(name) for name in names])
        for each in found:
            if not isinstance(each, str | NotFound):
                raise each
        sizes = iter(self._transport.sizes([each for each in found if isinstance(each, str)]))
        return [next(sizes) if isinstance(each, str) else None for each in found]

    def listing(self) -> Iterator[tuple[str, int]]:
        """Yield every blob's udig and size, in the order of the udigs."""
        return self._transport.listing()

    def wrap(self) -> str:
        """Freeze the live records into a blob. Return the udig of the set of unrolled logs."""
        return self._transport.wrap()

    def roll(self, udig: str) -> None:
        """Leave a wrap set's logs out of later wraps. Their blobs stay."""
        self._transport.roll(self._udig(udig))

    def save(
        self,
        folder: Path,
        name: str,
        *,
        exclude: Iterable[str] = (),
        reread: bool = False,
        jobs: int = 1,
        report: Callable[[Problem], None] | None = None,
    ) -> Saved:
        """Save a folder as a name's next version. `exclude` has gitignore patterns.

        `report` hears of each path that is skipped or fails. Without it, a skip is a warning
        and a failure is raised. More `jobs` than 1 are forked processes.
        """
        from blobio.snapshots.results import raise_failures
        from blobio.snapshots.save import Save

        patterns = [exclude] if isinstance(exclude, str) else list(exclude)
        where = self._transport, self._service, self._algorithm
        saving = Save(*where, report or raise_failures, patterns, reread, jobs)
        return saving.run(os.fspath(folder), name)

    def snapshot(self, snapshot: str) -> Snapshot:
        """Open for reading a udig, a NAME, or NAME@VERSION with a version's number or a date."""
        from blobio.snapshots.versions import open_snapshot

        return open_snapshot(self._transport, snapshot)

    def restore(
        self,
        snapshot: str,
        folder: Path,
        *,
        path: str = "",
        overwrite: bool = False,
        jobs: int = 1,
        report: Callable[[Problem], None] | None = None,
    ) -> Restored:
        """Give a folder a snapshot's contents, or just one `path`. The rest is as for `save`."""
        from blobio.snapshots.restore import Restore
        from blobio.snapshots.results import raise_failures

        source = self._transport, self.snapshot(snapshot)
        restoring = Restore(*source, report or raise_failures, overwrite, jobs)
        return restoring.run(os.fspath(folder), path)

    def name(self, name: str, udig: str, *, expected: str | None = None) -> Version:
        """Give a name a new version. All that the blob reaches must be stored already.

        With `expected`, raise Conflict unless the name is that udig now, or for "" is new.
        """
        expected = expected and self._udig(expected)
        return self._transport.catalog().set(name, self._udig(udig), expected)

    def lookup(self, name: str) -> Version | None:
        """Return a name's latest version, or None if there is no such name."""
        return self._transport.catalog().latest([name])[0]

    def names(self, prefix: str = "") -> Iterator[Version]:
        """Yield the latest version of each name that begins so, in order."""
        return self._transport.catalog().listing(prefix)

    def history(self, name: str) -> Iterator[Version]:
        """Yield a name's versions, oldest first."""
        return self._transport.catalog().versions(name)

    def forget(self, name: str, numbers: Iterable[int] | None = None) -> int:
        """Drop these versions of a name, or all. Return how many there were."""
        return self._transport.catalog().forget(name, None if numbers is None else list(numbers))

    def prune(self, *, delete: bool = False, grace: float = DEFAULT_GRACE) -> tuple[int, int]:
        """Count the blobs, and their bytes, that only forgotten names had. `delete` removes them.

        What an interrupted save had stored is spared for `grace` seconds.
        """
        if not grace >= 0:
            raise UsageError("grace must be 0 or more")
        return self._transport.prune(delete, grace)

    def _udig(self, typed: str) -> str:
        return resolve(self._transport, udigs.parse_or_digest(typed))

    def _choose(self, algorithm: str | None) -> str:
        return udigs.parse_algorithm(algorithm) if algorithm else self._algorithm
