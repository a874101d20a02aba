"""The settings for slots."""

from __future__ import annotations

from typing import TYPE_CHECKING

from biod.settings import values
from biod.settings.setting import Setting, switch
from blobio.errors import UsageError
from blobio.units import parse_seconds

if TYPE_CHECKING:
    from biod.settings.config import Config


def _age(text: str) -> float:
    if (seconds := parse_seconds(text)) < 3600:  # "31" must not pass for 31 days
        raise UsageError("must be at least 1h; write days as in 31d")
    return seconds


TITLE = "slots"
SETTINGS = [
    Setting("slot-quota", "SIZE", values.positive_size, "the most that all slots may take"),
    Setting("slot-expire", "AGE", _age, "delete a slot that nobody has renewed for this long"),
    switch("slot-drain", "take no new shares, and have writers move those here elsewhere"),
]


def complete(config: Config) -> None:
    if config.slot_expire and config.retain:
        raise UsageError("slot-expire cannot be combined with retain")
    if config.slot_expire and config.read_only:
        config.slot_expire = 0
        config.notices = [*config.notices, "slot-expire is off: read-only refuses renewals"]
