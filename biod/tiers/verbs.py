"""The verbs that caches add to the framed protocol."""

from __future__ import annotations

from blobio.blob import SMALL
from blobio.errors import BlobioError, TooLarge, UsageError
from blobio.wire import bodies

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.framed import FramedSession
    from biod.requests.verbs import Verbs


def flush(session: FramedSession, _: int, __: list[str]) -> None:
    session.verbs.permit("flush")
    session.verbs.store.flush()
    session.reply(b"")


def dropcache(session: FramedSession, _: int, __: list[str]) -> None:
    verbs = session.verbs
    verbs.permit("dropcache")
    session.reply(b"%d" % verbs.store.drop_clean(set(verbs.context.root.wraps.unrolled())))


def lineage(session: FramedSession, size: int, _: list[str]) -> None:
    descendants = session.small_body(size).decode("latin-1").split()
    verbs = session.verbs
    if verbs.store.cache_name:
        from biod.tiers.upstream import describe_cache

        session.reply(b"", describe_cache(verbs.context, descendants))
    else:
        from blobio.tiers.identity import identity_of

        root = verbs.context.root
        has_spaces = bool(verbs.config.space) or bool(
            root.local.packs() and root.local.catalog().page("spaces/", "", 1)
        )
        session.reply(b"", f"{identity_of(root)} -" + " spaces" * has_spaces)


def gather(session: FramedSession, size: int, arguments: list[str]) -> None:
    from blobio.tiers.gathered import MOST_GATHERED, format_gathered

    verbs = session.verbs
    verbs.permit("get")
    udigs = bodies.parse_udigs(session.small_body(size))
    if len(arguments) != 1 or not (arguments[0].isdecimal() and len(arguments[0]) < 20):
        raise UsageError("gather takes the number of bytes after which to stop")
    if len(udigs) > MOST_GATHERED:
        raise TooLarge(f"one gather may name at most {MOST_GATHERED} udigs")
    limit = int(arguments[0])
    if verbs.store.cache_name:
        from blobio.tiers.store import TieredStore

        assert isinstance(verbs.store, TieredStore)
        sizes = verbs.store.sizes_here(udigs[: verbs.store.read_ahead(udigs)])
    else:
        sizes = verbs.store.sizes(udigs)
    for udig, known in zip(udigs, sizes, strict=False):
        data = _read(verbs, udig) if known is not None and known <= SMALL else None
        session.outbox.add(format_gathered(data))
        if (limit := limit - len(data or b"")) <= 0:
            break
    session.reply(b"")


def _read(verbs: Verbs, udig: str) -> bytes | None:
    request = verbs.begin("get", udig)
    try:
        with verbs.open(request) as blob:
            data = blob.read()
    except (BlobioError, OSError) as error:
        verbs.fail(request, error)
        return None
    request.size = len(data)
    verbs.record(request)
    return data
