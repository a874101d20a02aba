"""The framed protocol: many sized, pipelined requests on one connection."""

from __future__ import annotations

from biod.layers import LAYERS
from biod.process.context import ConnectionLost
from biod.requests.inbox import read_body, read_gets
from biod.requests.outbox import Outbox
from biod.requests.verbs import FAILURES, Verbs
from blobio import udig as udigs
from blobio.blob import PAGE, SMALL, UNKNOWN_SIZE, Blob
from blobio.errors import ProtocolError, TooLarge, Unsupported, UsageError
from blobio.proofs.answer import begin_proof
from blobio.records.format import Request
from blobio.wire import bodies, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from biod.requests.connection import Connection
    from blobio.store.intake import Intake

_MOST_DISCARDED = 16 << 20  # past this, closing is cheaper than reading a refused body
_YIELD_CHECK_EVERY = 256


class FramedSession:
    """Each `do_VERB` takes the size of its body and its arguments.

    It sets `request` once they prove correct, and clears it when the record is taken care of.
    """

    def __init__(self, verbs: Verbs, connection: Connection, two_stage: bool) -> None:
        self.verbs = verbs
        self.connection = connection
        self.outbox = Outbox(verbs, connection)
        self.request: Request | None = None
        self.body: Iterator[bytes] | None = None
        self._served = 0
        self._go_ahead = "ok," if two_stage else ""  # a put's record reads as its listener's do

    def run(self, hello: bytes) -> None:
        connection, context = self.connection, self.verbs.context
        connection.before_waiting = self.outbox.flush
        context.on_progress = self.outbox.still_working
        try:
            framed.parse_hello(hello)
            self.outbox.add(framed.WELCOME)
            farewell = self._serve()
        except ProtocolError as error:
            self.verbs.malformed(error)
            farewell = framed.format_refusal(error)
        finally:
            context.on_progress = None
            self.outbox.settle()
            self.verbs.close_pin()
        self.outbox.flush()
        if farewell is not None:
            connection.hang_up(farewell)

    def _serve(self) -> bytes | None:
        """Return the server's last words, or None if the client ended the session."""
        connection, context = self.connection, self.verbs.context
        while True:
            if not connection.has_input():
                self.outbox.flush()
                if not connection.await_request(not self._served):
                    return framed.BYE
                if self._served and context.should_yield():
                    return framed.BYE
            elif connection.peek(len(framed.GET)) == framed.GET and (
                wanted := read_gets(connection)
            ):
                if not self._serve_gets(wanted):
                    return framed.BYE
            elif not (line := connection.read_line(framed.MAX_HEAD)):
                return None
            elif not self._serve_one(line):
                return b""
            elif not self._may_go_on():
                return framed.BYE

    def _may_go_on(self) -> bool:
        """Count a request. Now and then, see whether the worker is wanted elsewhere."""
        self._served += 1
        if self._served % _YIELD_CHECK_EVERY:
            return True
        self.verbs.context.beat()
        return not self.verbs.context.should_yield()

    def _serve_one(self, line: bytes) -> bool:
        verb, size, arguments = framed.parse_head(line)
        self.outbox.settle(but_for="put" if verb == "stash" else verb)
        self.body = read_body(self.connection, size) if size else None
        try:
            handler = _HANDLERS.get(verb)
            if handler is None and verb in _ADDED:
                handler = _ADDED[verb].load()
            if handler is None:
                raise Unsupported(f"Function not implemented: {verb[:40]}")
            handler(self, size, arguments)
        except FAILURES as error:
            self._refuse(verb, error)
        return self.body is None or self._discard_body(size)

    def _refuse(self, verb: str, error: Exception) -> None:
        """Answer a request that failed, or raise the error again if it ends the session."""
        request, self.request = self.request, None
        is_fatal = isinstance(error, ConnectionLost | ProtocolError)
        if request:
            refusal = self.verbs.fail(request, error)
        elif isinstance(error, UsageError):
            self.verbs.malformed(refusal := error)
        elif not is_fatal:
            refusal = self.verbs.explain(verb, error)
        if is_fatal:
            raise error
        self.outbox.add(framed.format_refusal(refusal))

    def _serve_gets(self, wanted: list[str]) -> bool:
        """Return False if the session should end, with the rest unanswered."""
        self.outbox.settle()
        verbs, blobs = self.verbs, self.verbs.store.open_many(wanted)
        for udig in wanted:
            self.request = request = Request("get", udig)
            try:
                verbs.permit("get")
                if not isinstance(blob := next(blobs), Blob):
                    raise blob
                self.finish(request, self.outbox.send_blob(request, blob))
            except FAILURES as error:
                self._refuse("get", error)
            if not self._may_go_on():
                return False
        return True

    def _discard_body(self, size: int) -> bool:
        if size > _MOST_DISCARDED:
            return False
        if not 0 <= size <= SMALL:
            self.outbox.flush()
        discarded = 0
        try:
            for chunk in self.body or ():
                discarded += len(chunk)
                if discarded > _MOST_DISCARDED:
                    return False
        except (ConnectionLost, ProtocolError):  # having heard the refusal, it may just leave
            return False
        return True

    def small_body(self, size: int) -> bytes:
        if not 0 <= size <= framed.MAX_BODY:
            raise TooLarge(f"this request's body must have a size, of at most {framed.MAX_BODY}")
        body, self.body = b"".join(self.body or ()), None
        return body

    def begin(self, verb: str, arguments: list[str]) -> Request:
        self.request = request = self.verbs.begin(verb, _only_udig(verb, arguments))
        return request

    def finish(self, request: Request, reply: bytes = framed.OK, last_reply: str = "ok") -> None:
        self.request = None
        self.verbs.record(request, last_reply)
        self.outbox.add(reply)

    def do_get(self, _: int, arguments: list[str]) -> None:
        offset, length = 0, UNKNOWN_SIZE
        if len(arguments) == 3:
            offset, length = _number(arguments[1]), _number(arguments[2])
            arguments = arguments[:1]
        request = self.begin("get", arguments)
        blob = self.verbs.open(request, partly=length != UNKNOWN_SIZE)
        self.finish(request, self.outbox.send_blob(request, blob, offset, length))

    def do_put(self, size: int, arguments: list[str]) -> None:
        request, intake = self._receive("put", size, arguments)
        self.request = None
        self.outbox.add_put(request, intake)

    def do_stash(self, size: int, arguments: list[str]) -> None:
        tenure = bodies.parse_tenure("".join(arguments[1:]))
        request, intake = self._receive("put", size, arguments[:1])
        self.request, intake.tenure = None, tenure
        self.outbox.add_put(request, intake)

    def do_give(self, size: int, arguments: list[str]) -> None:
        request, intake = self._receive("give", size, arguments)
        with intake:
            request.udig = self.verbs.store.commit_one(intake)
        request.chat += "ok,"
        self.outbox.add(framed.format_head("ok", 0, request.udig))
        self.finish(request, last_reply=self._hear_answer())

    def _receive(self, verb: str, size: int, arguments: list[str]) -> tuple[Request, Intake]:
        if len(arguments) != 1:
            raise UsageError(f"{verb} takes one udig, or the name of an algorithm")
        name = (udigs.check if ":" in arguments[0] else udigs.check_algorithm)(arguments[0])
        self.request = request = self.verbs.begin(verb, name)
        intake = self.verbs.receive(request, name, max(size, 0))
        request.chat = self._go_ahead
        try:
            for chunk in self.body or ():
                self.verbs.feed(request, intake, chunk)
        except BaseException:
            intake.close()
            raise
        self.body = None
        return request, intake

    def do_take(self, size: int, arguments: list[str]) -> None:
        self.small_body(size)
        request = self.begin("take", arguments)
        self.verbs.permit("take")
        with self.verbs.context.root.claim(request.udig) as claim:
            request.chat = "ok,"
            self.outbox.send_parts(request, claim.blob.chunks(), claim.blob.size)
            self.outbox.add(framed.OK)
            answer = self._hear_answer()
            if answer == "ok":
                request.chat = "ok,ok,"
                claim.forget()
        self.finish(request, last_reply=answer)

    def _hear_answer(self) -> str:
        self.outbox.flush()
        line = self.connection.read_line(framed.MAX_HEAD)
        if not line:
            raise ConnectionLost("the client left without its answer")
        answer, size, _ = framed.parse_head(line)
        if answer not in ("ok", "no") or size:
            raise ProtocolError("after take or give, the next message must be `ok 0` or `no 0`")
        return answer

    def do_eat(self, _: int, arguments: list[str]) -> None:
        request = self.begin("eat", arguments)
        self.verbs.eat(request)
        self.finish(request)

    def do_keep(self, _: int, arguments: list[str]) -> None:
        self.request = request = self.verbs.begin_keep(_only_udig("keep", arguments))
        self.verbs.permit_keep()
        self.request = None
        self.outbox.add_keep(request)

    def do_wrap(self, _: int, arguments: list[str]) -> None:
        if arguments:
            raise UsageError("wrap takes no udig")
        self.request = request = self.verbs.begin("wrap")
        udig = self.verbs.wrap(request)
        self.request = None
        self.outbox.add(framed.format_head("ok", 0, udig))

    def do_roll(self, _: int, arguments: list[str]) -> None:
        request = self.begin("roll", arguments)
        self.verbs.roll(request)
        self.finish(request)

    def do_has(self, size: int, arguments: list[str]) -> None:
        self.verbs.permit("eat")
        names = bodies.parse_udigs(self.small_body(size))
        store = self.verbs.store
        measure = store.known_sizes if arguments == ["known"] else store.sizes
        self.reply(bodies.format_sizes(measure(names)))

    def do_prove(self, size: int, arguments: list[str]) -> None:
        hasher = begin_proof("".join(arguments[:1]))
        for udig in bodies.parse_udigs(self.small_body(size)):
            request = self.begin("eat", [udig])
            with self.verbs.open(request) as blob:
                for chunk in blob.chunks():
                    hasher.update(chunk)
            self.request = None
            self.verbs.record(request)
            self.verbs.context.progress()
        self.reply(hasher.hexdigest().encode())

    def do_list(self, _: int, arguments: list[str]) -> None:
        if len(arguments) not in (1, 2) or not _number(arguments[0]):
            raise UsageError("list takes a limit above 0, and optionally the udig to begin after")
        self.verbs.permit("list")
        after = arguments[1] if len(arguments) == 2 else ""
        self.reply(bodies.format_page(self.verbs.store.list(after, min(int(arguments[0]), PAGE))))

    def do_tenure(self, size: int, _: list[str]) -> None:
        self.verbs.permit("eat")
        names = bodies.parse_udigs(self.small_body(size))
        self.reply(bodies.format_sizes(self.verbs.store.tenures(names)))

    def do_hold(self, size: int, arguments: list[str]) -> None:
        if len(arguments) != 2:
            raise UsageError("hold takes a pin's name and a tenure")
        pin, tenure = bodies.parse_pin(arguments[0]), bodies.parse_tenure(arguments[1])
        held = self.verbs.hold(pin, bodies.parse_udigs(self.small_body(size)), tenure)
        self.reply(bodies.format_udigs(held))

    def do_release(self, _: int, arguments: list[str]) -> None:
        self.verbs.release(bodies.parse_pin("".join(arguments)))
        self.reply(b"")

    def do_prune(self, _: int, arguments: list[str]) -> None:
        if len(arguments) != 2 or arguments[0] not in ("count", "delete"):
            raise UsageError("prune takes count or delete, and the grace time in seconds")
        self.reply(b"%d %d" % self.verbs.prune(arguments[0] == "delete", _number(arguments[1])))

    def _about_names(self, verb: str, size: int) -> None:
        self.reply(self.verbs.about_names(verb, self.small_body(size)))

    def reply(self, body: bytes, arguments: str = "") -> None:
        self.outbox.add(framed.format_head("ok", len(body), arguments) + body)


def _only_udig(verb: str, arguments: list[str]) -> str:
    if len(arguments) != 1:
        raise UsageError(f"{verb} takes one udig")
    return udigs.check(arguments[0])


def _number(argument: str) -> int:
    try:
        return framed.parse_number(argument)
    except ProtocolError as error:  # the frame itself is sound, so the session can go on
        raise UsageError(str(error)) from None


_HANDLERS: dict[str, Callable[[FramedSession, int, list[str]], None]] = {
    name.removeprefix("do_"): method
    for name, method in vars(FramedSession).items()
    if name.startswith("do_")
}
_HANDLERS |= {
    verb: lambda session, size, _, verb=verb: session._about_names(verb, size)
    for verb in (*framed.NAME_READS, *framed.NAME_WRITES)
}
_ADDED = {verb: hook for layer in LAYERS for verb, hook in layer.verbs.items()}
