"""Announcements over AMQP, in Sarracenia's post format.

    blobio.posts.register_sum("sha3", hashlib.sha3_256)

The names in `__all__` are the public API. Every submodule is private.
"""

from __future__ import annotations

__all__ = ["register_sum"]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.udig import Hasher


def register_sum(name: str, new_hasher: Callable[[], Hasher]) -> None:
    """Add a checksum method. `new_hasher()` returns an object with `update` and `hexdigest`.

    The name has 2 to 32 letters, digits, `_` or `-`, and is not that of another method.
    """
    from blobio.posts import sums

    sums.register(name, new_hasher)
