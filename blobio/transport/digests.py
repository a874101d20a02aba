"""Asking a service which algorithm a bare digest belongs to."""

from __future__ import annotations

from blobio.errors import BlobioError, NotFound, Refused
from blobio.udig import algorithm_of, ambiguous, candidates

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from blobio.transport.base import Transport


def resolve(transport: Transport, name: str) -> str:
    """Return the udig for what `udig.parse_or_digest` gave."""
    (result,) = resolve_many(transport, [name])
    if isinstance(result, BlobioError):
        raise result
    return result


def resolve_many(transport: Transport, names: Sequence[str]) -> list[str | BlobioError]:
    """The service is asked only if there is a bare digest."""
    asked = [udig for name in names if ":" not in name for udig in candidates(name)]
    if not asked:
        return list(names)
    try:
        sizes = dict(zip(asked, transport.sizes(asked), strict=True))
    except Refused:  # a C server can be asked only by eat
        return [_choose(name, lambda udig: _eats(transport, udig)) for name in names]
    return [_choose(name, lambda udig: sizes[udig] is not None) for name in names]


def _choose(name: str, is_held: Callable[[str], bool]) -> str | BlobioError:
    if ":" in name:
        return name
    try:
        for udig in candidates(name):
            if is_held(udig):
                return udig
    except Refused:
        return ambiguous(name, ", and the service will not say which")
    algorithms = " or ".join(map(algorithm_of, candidates(name)))
    return NotFound(f"{name}: no such blob, as {algorithms}")


def _eats(transport: Transport, udig: str) -> bool:
    try:
        transport.eat(udig)
    except NotFound:
        return False
    return True
