"""A worker's side of a root with a bucket. Only the uploader loads the S3 library."""

from __future__ import annotations

from blobio.tiers.remote import Remote
from blobio.tiers.store import WriteBackStore
from blobio.wire import bodies, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from blobio.errors import Failure
    from blobio.names import Catalog
    from blobio.store.base import Blobs


class Relayed(Remote):
    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        return self.ask_of_each("keep", udigs)

    def ask_of_each(self, verb: str, udigs: Sequence[str]) -> Sequence[Failure | None]:
        lines = self.sessions.call(verb, body=bodies.format_udigs(udigs)).splitlines()
        return [None if line == b"ok" else framed.parse_refusal(line) for line in lines]

    def pin(self, pin: str, udigs: Sequence[str]) -> None:
        self.sessions.call("pin", pin, bodies.format_udigs(udigs))

    def catalog(self) -> Catalog:
        from biod.tiers.relayed_names import RelayedCatalog

        return RelayedCatalog(lambda method, body: self.sessions.call("catalog", method, body))


class RelayedStore(WriteBackStore):
    upstream: Relayed

    def upload(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        return self.upstream.ask_of_each("upload", udigs)

    def flush(self) -> None:
        self.upstream.flush()

    def prune(self, delete: bool, grace: float, record: Callable[[Blobs], None]) -> tuple[int, int]:
        """The answer is a line for each blob that is removed, and then one with the totals."""
        reply = self.upstream.sessions.ask("prune", f"{delete:d} {grace:.0f}")
        rest = b""
        try:
            for chunk in reply.chunks():
                lines, _, rest = (rest + chunk).rpartition(b"\n")
                if lines:
                    rows = (line.split() for line in lines.decode().split("\n"))
                    record([(udig, int(size)) for udig, size in rows])
        finally:
            self.upstream.sessions.release(reply)
        count, size = rest.split()
        return int(count), int(size)
