"""The server's settings, with their defaults."""

from __future__ import annotations

from biod.layers import Defaults
from blobio.address import ONE_STAGE
from blobio.udig import WRAP_ALGORITHM

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    Match = tuple[str, int, int]  # a kind of peer, a mask and a value
    Rule = tuple[bool, tuple[str, ...], tuple[Match, ...]]  # allow?, verbs, peers

MOST_WORKERS = 4096


class Config(Defaults):
    """biod.settings.table says what each setting means."""

    root = ""
    listen: Sequence[str] = ()
    default_listen = ""
    dialect = ONE_STAGE
    socket_mode: int | None = None
    prefork = 0
    daemon = False
    inetd = False
    check_config = False
    user = ""
    log_file = ""
    grace = 30.0

    net_timeout = 20.0
    request_timeout = 0.0
    worker_timeout = 120.0
    min_rate = 1 << 10
    max_rate = 0
    max_blob_size = 1 << 40
    min_free = 0
    max_workers = 256
    read_only = False
    rule: Sequence[Rule] = ()

    tls_cert = ""
    tls_key = ""

    pack = False
    prune_every = 0.0
    retain = False
    no_sync = False
    trust_fs = False
    wrap_algorithm = WRAP_ALGORITHM
    brr_mask: Sequence[str] = ()  # the verbs that get no record

    # These follow from the settings.
    notices: Sequence[str] = ()
    records_are_followed = False  # a helper acts on the records, so none may be lost or hide a put

    def __init__(self, settings: dict[str, object]) -> None:
        for name, value in settings.items():
            setattr(self, name, value)
