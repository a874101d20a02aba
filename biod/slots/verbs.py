"""The slot verbs of the framed protocol, which docs/slot-protocol.md specifies."""

from __future__ import annotations

import time
from hmac import compare_digest

from biod.process.context import ConnectionLost, Context
from biod.slots.upkeep import recent_usage
from biod.slots.writing import WriteCall
from blobio.errors import EPERM, NotFound, TooLarge, UsageError, refusal
from blobio.records.format import Request
from blobio.slots import wire
from blobio.slots.hashes import HASH_SIZE, NODE_ID_SIZE, migration_proof
from blobio.slots.storage.share_folder import ShareFolder, folder_of, node_id
from blobio.slots.storage.transaction import Transaction
from blobio.slots.storage.usage import measure
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.framed import FramedSession


class _ServedFolder(ShareFolder):
    def __init__(self, context: Context, index: str, writing: bool) -> None:
        self._context = context
        super().__init__(context.root, index, writing, context.progress)

    def carry_on(self) -> None:
        try:
            self.progress()
        except ConnectionLost:  # a committed change is finished whether or not anyone listens
            self._context.on_progress = None


def _room_for(context: Context, index: str) -> int | None:
    if not (quota := context.config.slot_quota):
        return None
    return (
        max(quota - recent_usage(context)[2], 0) + measure(folder_of(context.root.path, index))[2]
    )


def _begin(session: FramedSession, verb: str, arguments: list[str]) -> Request:
    if len(arguments) != 1:
        raise UsageError("this verb takes one storage index")
    session.request = request = Request(verb, wire.parse_index(arguments[0]))
    session.verbs.permit(verb)
    return request


def _finish(
    session: FramedSession, request: Request, value: str, parts: list[bytes], outcome: str = "ok"
) -> None:
    head = framed.format_head("ok", sum(map(len, parts)), value)
    session.finish(request, b"".join([head, *parts]), outcome)


def _secrets(body: bytes, *sizes: int) -> list[bytes]:
    words = body.decode("latin-1").split()
    if len(words) != len(sizes):
        raise UsageError(f"this verb's body is {len(sizes)} words in hex")
    return [wire.parse_hex(word, size) for word, size in zip(words, sizes, strict=True)]


def read(session: FramedSession, size: int, arguments: list[str]) -> None:
    wanted = {wire.parse_share_number(word) for word in arguments[1:]}
    request = _begin(session, "slot-read", arguments[:1])
    spans = wire.parse_spans(session.small_body(size))
    context = session.verbs.context
    with _ServedFolder(context, request.udig, writing=False) as share_folder:
        found = {
            n: each for n, each in share_folder.containers.items() if n in wanted or not wanted
        }
        pieces = share_folder.read((number, *span) for number in found for span in spans)
    request.size = sum(map(len, pieces))
    readings = [
        wire.Reading(
            number,
            container.size,
            container.node_id if container.is_sound else b"",
            pieces[at * len(spans) : (at + 1) * len(spans)],
        )
        for at, (number, container) in enumerate(found.items())
    ]
    about = node_id(context.root).hex() + f" {wire.DRAINING}" * context.config.slot_drain
    _finish(session, request, about, wire.format_readings(readings))


def write(session: FramedSession, _: int, arguments: list[str]) -> None:
    request = _begin(session, "slot-write", arguments)
    context = session.verbs.context
    with Transaction(context.root, context.beat) as transaction:
        call = WriteCall(transaction, context.config, _room_for(context, request.udig))
        call.receive(wire.Steps(session.body or ()))
        session.body = None
        with _ServedFolder(context, request.udig, writing=True) as share_folder:
            passed, seen = call.run(share_folder, node_id(context.root))
            share_folder.unlock()
            request.size = call.written
            verdict, outcome = (wire.ACCEPTED, "ok") if passed else (wire.REJECTED, "no")
            _finish(session, request, verdict, wire.format_pieces(seen), outcome)
            session.outbox.flush()  # now, since closing a replaced share frees it, which is slow


def lease(session: FramedSession, size: int, arguments: list[str]) -> None:
    request = _begin(session, "slot-write", arguments)
    renew, cancel = _secrets(session.small_body(size), HASH_SIZE, HASH_SIZE)
    context = session.verbs.context
    with (
        Transaction(context.root, context.beat) as transaction,
        _ServedFolder(context, request.udig, writing=True) as share_folder,
    ):
        sound = {
            n: container for n, container in share_folder.containers.items() if container.is_sound
        }
        if not sound:
            raise NotFound(f"{request.udig}: no such slot")
        for number, container in sound.items():
            if not container.grant_lease(renew, cancel, node_id(context.root), int(time.time())):
                raise TooLarge(f"share {number} has no room for another lease")
            transaction.save(number, container)
        transaction.commit(share_folder, context.config.slot_quota)
    _finish(session, request, str(len(sound)), [])


def migrate(session: FramedSession, size: int, arguments: list[str]) -> None:
    request = _begin(session, "slot-write", arguments)
    body = session.small_body(size)
    old_node, proof, enabler = _secrets(body, NODE_ID_SIZE, HASH_SIZE, HASH_SIZE)
    context = session.verbs.context
    ours = node_id(context.root)
    with (
        Transaction(context.root, context.beat) as transaction,
        _ServedFolder(context, request.udig, writing=True) as share_folder,
    ):
        moved = {
            number: container
            for number, container in share_folder.containers.items()
            if container.is_sound
            and container.node_id == old_node
            and compare_digest(migration_proof(ours, container.enabler), proof)
        }
        if not moved:
            raise refusal(EPERM, f"the proof fits no share from node {old_node.hex()}")
        for number, container in moved.items():
            container.node_id, container.enabler = ours, enabler
            transaction.save(number, container)
        transaction.commit(share_folder, context.config.slot_quota)
    _finish(session, request, str(len(moved)), [])


def usage(session: FramedSession, _: int, __: list[str]) -> None:
    session.verbs.permit("slot-read")
    session.reply(wire.step(*recent_usage(session.verbs.context)))
