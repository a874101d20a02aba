"""An upstream that speaks the framed protocol: one parent, or the helper that holds the bucket."""

from __future__ import annotations

from blobio.blob import Blob, verified_whole
from blobio.errors import BlobioError, ProtocolError, Refused
from blobio.tenure import OWNED
from blobio.tiers.gathered import parse_gathered
from blobio.tiers.upstream import Upstream
from blobio.transport.framed import FramedTransport
from blobio.wire import bodies

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from blobio.errors import Failure

_WORTH_ASKING = 64 << 10  # below this, to ask whether the bytes are needed costs more than they do


class Remote(FramedTransport, Upstream):
    def gather(self, udigs: Sequence[str], limit: int) -> Iterator[Blob | None]:
        body = bodies.format_udigs(udigs)
        reply = self.sessions.ask("gather", str(limit), Blob("", len(body), body))
        try:
            names = iter(udigs)
            for data in parse_gathered(reply.chunks()):
                if (udig := next(names, None)) is None:
                    raise ProtocolError("the server sent more blobs than were asked for")
                yield None if data is None else verified_whole(udig, data)
        finally:
            self.sessions.release(reply)

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        failures: list[Failure | None] = []
        for _, reply in self.sessions.pipeline((u, f"keep 0 {u}\n".encode()) for u in udigs):
            if not isinstance(reply, Refused):
                reply.read()
            failures.append(reply if isinstance(reply, Refused) else None)
        return failures

    def send(
        self, blobs: Sequence[Blob], tenure: int = OWNED, may_have: bool = True
    ) -> Iterator[Failure | None]:
        is_asked = may_have and tenure == OWNED and sum(b.size for b in blobs) >= _WORTH_ASKING
        kept = self.keep_many([blob.udig for blob in blobs]) if is_asked else [False] * len(blobs)
        needed = (blob for blob, is_kept in zip(blobs, kept, strict=True) if not is_kept)
        results = self.put_many(needed) if tenure == OWNED else self.stash_many(needed, tenure)
        for is_kept in kept:
            result = None if is_kept else next(results)
            yield result if isinstance(result, BlobioError) else None
        next(results, None)  # which gives the connection back
