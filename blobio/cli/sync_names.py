"""Copying names between services, with the numbers and times of their versions."""

from __future__ import annotations

from blobio import nodes
from blobio.cli.report import OK, report
from blobio.errors import BlobioError, Conflict, NotFound, Refused
from blobio.names import NAMES_PAGE, Version, space_of
from blobio.tenure import COLLECTABLE, PRIVATE
from blobio.unix.parallel import batched

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from blobio.cli.sync_blobs import BlobCopier
    from blobio.transport.base import Transport

_MENDED_AT_ONCE = 32  # blobs in memory


class NameCopier:
    def __init__(self, source: Transport, target: Transport, blobs: BlobCopier) -> None:
        self.names = self.versions = 0  # that were copied
        self._source, self._target = source, target
        self._ours, self._theirs = source.catalog(), target.catalog()
        self._blobs = blobs

    def copy_all(self) -> int:
        """Return the exit status."""
        status = OK
        for page in batched(self._ours.listing(), NAMES_PAGE):
            theirs = self._theirs.latest([version.name for version in page])
            for our, their in zip(page, theirs, strict=True):
                try:
                    self._copy(self._newer(our, their), their)
                except Refused as refusal:
                    status = max(status, report(refusal, repr(our.name)))
        return status

    def _newer(self, our: Version, their: Version | None) -> Iterable[Version]:
        if space_of(our.name):  # it has no history, so the later value wins
            is_newer = their is None or (our.udig != their.udig and our.time_ns > their.time_ns)
            return [our] * is_newer
        if their is None:
            return self._ours.versions(our.name)
        if (our.number, our.udig) == (their.number, their.udig):
            return []
        ours = list(self._ours.versions(our.name))
        if fork := _fork(ours, list(self._theirs.versions(our.name))):
            raise Conflict(
                f"its histories have diverged, at version {fork}, so it was not copied; give one "
                "side another name with `blobio name`, and forget this one there"
            )
        return [version for version in ours if version.number > their.number]

    def _copy(self, versions: Iterable[Version], their: Version | None) -> None:
        before, expected = self.versions, their.udig if their else ""
        try:
            for version in versions:
                if self._set(version, expected):
                    self.versions, expected = self.versions + 1, version.udig
        finally:
            self.names += self.versions > before

    def _set(self, version: Version, expected: str) -> bool:
        """Return False if the source has dropped the version meanwhile."""
        change = version.name, version.udig, expected, (version.number, version.time_ns)
        try:
            self._theirs.set(*change)
        except NotFound:  # it was saved after its blobs' turn in the listing, or they were pruned
            try:
                self._mend(version)
                self._theirs.set(*change)
            except NotFound:
                if self._ours.history(version.name, version.number - 1, 1) == [version]:
                    raise
                return False
        return True

    def _mend(self, version: Version) -> None:
        tenure = PRIVATE if space_of(version.name) else COLLECTABLE
        self._send_lacking([version.udig], tenure)
        if tenure == COLLECTABLE and nodes.is_node(self._source.open, version.udig):
            for links in nodes.reached(self._source.open, version.udig):
                self._send_lacking([udig for udig, _ in links], tenure)

    def _send_lacking(self, udigs: list[str], tenure: int) -> None:
        for some in batched(udigs, _MENDED_AT_ONCE):
            held = zip(some, self._target.hold(self._blobs.pin, some, tenure), strict=True)
            lacking = [udig for udig, is_held in held if not is_held]
            for outcome in self._blobs.send(lacking, tenure).values() if lacking else ():
                if isinstance(outcome, BlobioError):
                    raise outcome


def _fork(ours: list[Version], theirs: list[Version]) -> int:
    """Return the number at which two histories part, or 0. Either may have forgotten versions."""
    udigs = {version.number: version.udig for version in ours}
    for version in theirs:
        if udigs.get(version.number, version.udig) != version.udig:
            return version.number
    # With nothing in common to compare, a later number with an earlier time gives it away.
    behind, ahead = sorted((ours, theirs), key=lambda history: history[-1].number if history else 0)
    if behind and all(version.number != behind[-1].number for version in ahead):
        following = next(version for version in ahead if version.number > behind[-1].number)
        if following.time_ns < behind[-1].time_ns:
            return behind[-1].number
    return 0
