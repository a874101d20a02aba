"""The verbs that caches add to the framed protocol."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.framed import FramedSession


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
    if session.verbs.config.parent:
        from biod.tiers.upstream import check_lineage

        check_lineage(session.verbs.store, descendants)
    session.reply(b"")
