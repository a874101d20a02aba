"""The test-and-write call: its steps as they arrive, then its tests, then its effect."""

from __future__ import annotations

import time

from blobio.errors import EPERM, NoSpace, TooLarge, UsageError, refusal
from blobio.slots import wire
from blobio.slots.hashes import HASH_SIZE
from blobio.slots.storage.container import Container
from blobio.slots.storage.usage import over_quota
from blobio.slots.wire import parse_hex, parse_offset, parse_share_number, parse_size

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.settings.config import Config
    from blobio.slots.storage.share_folder import ShareFolder
    from blobio.slots.storage.transaction import Transaction

_LARGEST_SHARE = 1 << 62  # whatever the settings, a file offset must not overflow
_MOST_COPIES = 64  # for each share
_SPECIMEN_BYTES = 1 << 20


class _Edits:
    """What a call does to one share."""

    def __init__(self) -> None:
        self.reach = 0  # the end of the furthest write
        self.limit: int | None = None
        self.copies: list[tuple[int, int, int]] = []


class WriteCall:
    def __init__(self, transaction: Transaction, config: Config, room: int | None) -> None:
        """`room` is what the quota leaves for this slot."""
        self.written = 0
        self._config = config
        self._room = room
        self._transaction = transaction
        self._largest_share = min(config.max_blob_size, _LARGEST_SHARE)
        self._enabler = b""
        self._lease: tuple[bytes, bytes] | None = None
        self._tested: list[tuple[int, int, int]] = []
        self._specimens: list[tuple[str, bytes]] = []
        self._specimen_room = _SPECIMEN_BYTES
        self._edits: dict[int, _Edits] = {}

    def receive(self, steps: wire.Steps) -> None:
        match steps.next_words():
            case ["enabler", enabler]:
                self._enabler = parse_hex(enabler, HASH_SIZE)
            case _:
                raise UsageError("a write must begin with its enabler")
        while (words := steps.next_words()) is not None:
            match words:
                case ["write", share, offset, size]:
                    number = parse_share_number(share)
                    self._write(number, parse_size(offset), parse_size(size), steps)
                case ["test", share, offset, length, operator, size] if operator in wire.OPERATORS:
                    span = parse_share_number(share), parse_offset(offset), parse_size(length)
                    self._test(span, operator, parse_size(size), steps)
                case ["replace", share]:
                    self._replace(parse_share_number(share))
                case ["copy", share, source, target, length]:
                    self._copy(
                        parse_share_number(share), *map(parse_size, (source, target, length))
                    )
                case ["truncate", share, size]:
                    self._edits_of(parse_share_number(share)).limit = parse_size(size)
                case ["lease", renew, cancel]:
                    self._lease = parse_hex(renew, HASH_SIZE), parse_hex(cancel, HASH_SIZE)
                case _:
                    raise UsageError("unknown step, unknown operator or wrong number of words")

    def _edits_of(self, number: int, offset: int = 0, size: int = 0) -> _Edits:
        if offset + size > self._largest_share:
            raise TooLarge(f"File too large: the server's limit is {self._largest_share} bytes")
        edits = self._edits.setdefault(number, _Edits())
        if size:
            edits.reach = max(edits.reach, offset + size)
        return edits

    def _write(self, number: int, offset: int, size: int, steps: wire.Steps) -> None:
        self._edits_of(number, offset, size)
        self.written += size
        if self.written > 2 * self._largest_share * len(self._edits):  # overlaps, without end
            raise TooLarge("one call may write at most twice the limit to each share")
        if self._room is not None and self.written > self._room:  # before it fills data/tmp
            raise over_quota(self._config.slot_quota)
        if size:
            self._transaction.write(number, offset, size, steps.read_chunks(size))

    def _test(
        self, span: tuple[int, int, int], operator: str, size: int, steps: wire.Steps
    ) -> None:
        self._specimen_room -= size
        if len(self._tested) == wire.MAX_SPANS or self._specimen_room < 0:
            raise TooLarge(
                f"one call may have {wire.MAX_SPANS} tests, of {_SPECIMEN_BYTES} bytes in all"
            )
        self._tested.append(span)
        self._specimens.append((operator, steps.read_exactly(size)))

    def _replace(self, number: int) -> None:
        if number in self._edits:
            raise UsageError("replace must come before any other change to its share")
        self._edits_of(number)
        self._transaction.stage(number)

    def _copy(self, number: int, source: int, target: int, length: int) -> None:
        copies = self._edits_of(number, target, length).copies
        if self._transaction.is_staged(number):
            raise UsageError("a share that is replaced has nothing to copy from")
        if len(copies) == _MOST_COPIES:
            raise TooLarge(f"one call may have {_MOST_COPIES} copies for each share")
        copies.append((source, target, length))

    def run(self, share_folder: ShareFolder, node_id: bytes) -> tuple[bool, list[bytes]]:
        """Return whether the tests passed, and the bytes that each of them saw."""
        for number, container in share_folder.containers.items():
            if not container.admits(self._enabler):
                owner = container.node_id.hex()
                raise refusal(EPERM, f"bad write enabler: share {number} has one for node {owner}")
        seen = share_folder.read(self._tested)
        pairs = zip(seen, self._specimens, strict=True)
        if not all(wire.OPERATORS[operator](old, specimen) for old, (operator, specimen) in pairs):
            return False, seen
        for number, edits in self._edits.items():
            self._prepare(share_folder, number, edits, node_id)
        self._transaction.commit(share_folder, self._config.slot_quota)
        return True, seen

    def _prepare(
        self, share_folder: ShareFolder, number: int, edits: _Edits, node_id: bytes
    ) -> None:
        transaction = self._transaction
        if edits.limit == 0:
            transaction.delete(number)
            return
        old = share_folder.containers.get(number)
        if old is None and self._config.slot_drain:
            raise NoSpace("No space left on device: the server is draining, and takes no new share")
        old = old if old and old.is_sound else None
        if any(source + length > (old.size if old else 0) for source, _, length in edits.copies):
            raise UsageError("a copy reaches past the end of the data")
        if old and not transaction.is_staged(number):
            container = old
            transaction.extend(number, container, edits.reach)
            if self._room is not None and sum(copy[2] for copy in edits.copies) > self._room:
                raise over_quota(self._config.slot_quota)
            for copy in edits.copies:
                transaction.copy(number, share_folder.files[number], *copy)
        else:
            container = Container(node_id, self._enabler)
            if old:
                container.magic, container.leases = old.magic, old.leases
            transaction.extend(number, container, edits.reach)
            if not transaction.is_staged(number):
                transaction.stage(number)  # an empty file, for the writes in the journal
                transaction.require_space(container.tail_at)
        if edits.limit is not None:
            container.size = min(container.size, edits.limit)
        if self._lease:
            container.grant_lease(*self._lease, node_id, int(time.time()))
        transaction.save(number, container)
