"""What a client asks of its writes."""

from __future__ import annotations

from typing import NamedTuple

from blobio.slots import hashes
from blobio.slots.caps import VERIFY, Cap, key_of


class Policy(NamedTuple):
    happy: int | None = None
    lease_secret: bytes | None = None

    def lease(self, cap: Cap, node_id: bytes) -> tuple[bytes, bytes]:
        master = self.lease_secret or hashes.default_lease_secret(key_of(cap, cap.authority))
        return hashes.lease_secrets(master, key_of(cap, VERIFY), node_id)
