"""Bazel's action cache, /ac/HEX. An action result whose outputs are not all there is a miss."""

from __future__ import annotations

from biod.gateway import values
from biod.gateway.faces.action_result import NotAMessage, files_in, outputs
from biod.gateway.objects import Objects
from biod.gateway.values import Value, Values
from blobio import udig as udigs
from blobio.blob import PAGE, Blob
from blobio.errors import Corrupt, NotFound
from blobio.unix.parallel import batched

MAX_MESSAGE = 32 << 20


def parse_digest(text: str) -> str:
    """Return the SHA-256 that ends a path, in lower-case hex."""
    return udigs.parse(f"sha256:{text}").partition(":")[2]


def serve_action(actions: Values, key: bytes, objects: Objects) -> None:
    exchange = actions.exchange
    exchange.require(b"GET", b"HEAD", b"PUT", b"DELETE")
    if exchange.head.method in (b"PUT", b"DELETE"):
        values.serve(actions, key)
    else:
        values.get(actions, key, lambda value: _vetted(value, objects))


def _vetted(value: Value, objects: Objects) -> Value:
    if value.size > MAX_MESSAGE:
        return value
    with value.open() as blob:
        result = Blob(blob.udig, value.size, data := blob.read())
    if not _has_outputs(data, objects):
        raise NotFound("an output of this action is gone")
    return value._replace(open=lambda: result)


def _has_outputs(result: bytes, objects: Objects) -> bool:
    try:
        files, trees = outputs(result)
    except NotAMessage:  # ccache, for one, keeps values of its own here
        return True
    if not _has_all(files + trees, objects):
        return False
    for udig in trees:
        try:
            with objects.open(udig) as tree:
                if tree.size > MAX_MESSAGE or not _has_all(files_in(tree.read()), objects):
                    return False
        except (NotFound, Corrupt, NotAMessage):
            return False
    return True


def _has_all(wanted: list[str], objects: Objects) -> bool:
    needed = [udig for udig in wanted if not udigs.is_empty(udig)]  # Bazel need not upload that
    for page in batched(needed, PAGE):
        objects.exchange.verbs.context.progress()
        if None in objects.sizes(page):
            return False
    return True
