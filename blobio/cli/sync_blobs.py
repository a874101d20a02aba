"""Copying blobs between services, each with the tenure that it has."""

from __future__ import annotations

from blobio.cli.report import say
from blobio.errors import BlobioError, Denied, NotFound, Refused, Unsupported, VerificationError
from blobio.names import SPACES
from blobio.tenure import OWNED, PRIVATE
from blobio.udig import DEFAULT_ALGORITHM, empty_udig, is_valid

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Sequence

    from blobio.blob import Blob
    from blobio.transport.base import Transport

    Outcomes = dict[str, int | BlobioError]  # by udig: the size copied, or the failure


class BlobCopier:
    """With a `pin`, what is copied for names is safe from a prune until they are set."""

    def __init__(self, source: Transport, target: Transport, pin: str) -> None:
        self.pin = pin
        self._source = source
        self._target = target
        self._source_tells = _tells_tenures(source)
        self._target_stashes = bool(pin) or _knows_tenures(target)

    def copy(
        self, batch: Sequence[tuple[str, int]], advance: Callable[[int], None]
    ) -> tuple[int, Outcomes]:
        """Return how many of the blobs were there already, and what became of the others."""
        outcomes: Outcomes = {
            udig: Unsupported("its algorithm is unknown here; upgrade blobio")
            for udig, _ in batch
            if not is_valid(udig)
        }
        sizes = {udig: size for udig, size in batch if udig not in outcomes}
        tenures = self._tenures(list(sizes))
        lacking = self._lacking(sizes, tenures)
        for tenure in {tenures[udig] for udig in lacking}:
            udigs = [udig for udig in lacking if tenures[udig] == tenure]
            outcomes |= self.send(udigs, tenure)
        advance(sum(size for _, size in batch))
        return len(tenures) - len(lacking), outcomes

    def _tenures(self, udigs: list[str]) -> dict[str, int]:
        """One that has gone since it was listed is left out."""
        if not self._source_tells:
            return dict.fromkeys(udigs, OWNED)
        found = zip(udigs, self._source.tenures(udigs), strict=True)
        return {udig: tenure for udig, tenure in found if tenure is not None}

    def _lacking(self, sizes: dict[str, int], tenures: dict[str, int]) -> list[str]:
        udigs = list(tenures)
        try:
            theirs = self._target.sizes(udigs)
        except Refused:  # a C server can be asked only by eat
            return [udig for udig in udigs if not self._eats(udig)]
        held = self._target.tenures(udigs) if self._target_stashes else [OWNED] * len(udigs)
        return [
            udig
            for udig, size, tenure in zip(udigs, theirs, held, strict=True)
            if size != sizes[udig] or (tenure is not None and tenure < tenures[udig])
        ]

    def _eats(self, udig: str) -> bool:
        try:
            self._target.eat(udig)
        except Refused:
            return False
        return True

    def send(self, udigs: list[str], tenure: int) -> Outcomes:
        if tenure == PRIVATE and not self._target_stashes:
            why = "it is private to a space, and TO is too old to keep it so; upgrade TO"
            return dict.fromkeys(udigs, Unsupported(why))
        if tenure < OWNED and self.pin:
            self._target.hold(self.pin, udigs, tenure)
        outcomes: Outcomes = {}
        small: list[Blob] = []
        for udig, blob in zip(udigs, self._source.open_many(udigs), strict=True):
            try:
                if isinstance(blob, BlobioError):
                    raise blob
                if blob.data is None:
                    (result,) = self._store([blob], tenure)
                    outcomes[udig] = result if isinstance(result, BlobioError) else blob.size
                else:
                    small.append(blob)
            except (Refused, VerificationError) as error:
                if not (isinstance(error, NotFound) and tenure < OWNED):  # pruned meanwhile
                    outcomes[udig] = error
        for sent, result in zip(small, self._store(small, tenure), strict=True):
            outcomes[sent.udig] = result if isinstance(result, BlobioError) else sent.size
        return outcomes

    def _store(self, blobs: Iterable[Blob], tenure: int) -> Iterator[str | BlobioError]:
        if tenure < OWNED and self._target_stashes:
            return self._target.stash_many(blobs, tenure)
        return self._target.put_many(blobs)


def _knows_tenures(service: Transport) -> bool:
    try:
        service.tenures([empty_udig(DEFAULT_ALGORITHM)])
    except Unsupported:
        return False
    except Refused:  # its rules forbid the question, so it knows the word
        pass
    return True


def _tells_tenures(source: Transport) -> bool:
    """If it will not, all its blobs pass for owned. That must not make private ones public."""
    try:
        source.tenures([empty_udig(DEFAULT_ALGORITHM)])
    except Refused as refusal:
        if isinstance(refusal, Unsupported):
            return False
        try:
            has_spaces = bool(source.catalog().page(SPACES, "", 1))
        except Refused:
            has_spaces = False
        if has_spaces:
            raise Denied(
                f"FROM will not say which blobs are private; allow eat: {refusal}"
            ) from None
        say(f"warning: all blobs are copied as owned, since FROM will not say: {refusal}")
        return False
    return True
