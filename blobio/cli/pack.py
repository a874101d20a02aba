"""blobio pack, unpack and compact."""

from __future__ import annotations

from blobio.cli.command import Command, root_for
from blobio.cli.progress import Progress
from blobio.cli.report import NO, OK, plural, say
from blobio.root import Root
from blobio.store.base import Observer
from blobio.store.local import LocalStore
from blobio.store.moving import move
from blobio.store.packs import compaction
from blobio.units import format_size

_BESIDE = "A server may be running, and the command may be interrupted and run again."


class _Damage(Observer):
    status = OK

    def quarantined(self, udig: str, outcome: str) -> None:
        say(f"damaged {udig}: {outcome}")
        self.status = NO


def _open(name: str, description: str, arguments: list[str]) -> tuple[LocalStore, _Damage]:
    command = Command(name, f"{description}\n{_BESIDE}", f"blobio {name} --root /var/lib/biod")
    command.add_root()
    store, damage = Root(root_for(command.parse(arguments))).local, _Damage()
    store.observe(damage)
    return store, damage


def run_pack(arguments: list[str]) -> int:
    store, damage = _open("pack", "Move the blobs of up to 1 MiB from files into packs.", arguments)
    print(f"packed {_move(store, into_packs=True)}")
    return damage.status


def run_unpack(arguments: list[str]) -> int:
    store, damage = _open("unpack", "Move the owned blobs from packs into a file each.", arguments)
    print(f"unpacked {_move(store, into_packs=False)}")
    _compact(store)
    return damage.status


def run_compact(arguments: list[str]) -> int:
    store, damage = _open(
        "compact", "Rewrite each pack that has bytes of removed blobs.", arguments
    )
    print(f"freed {format_size(_compact(store))}")
    return damage.status


def _move(store: LocalStore, into_packs: bool) -> str:
    count = total = 0
    with Progress("move", store.estimate_count(), " blobs") as progress:
        for blobs, size in move(store, into_packs):
            count, total = count + blobs, total + size
            progress.advance(blobs)
    return f"{plural(count, 'blob')} ({format_size(total)})"


def _compact(store: LocalStore) -> int:
    if not (packs := store.packs()):
        return 0
    waste = sum(waste for _, waste in compaction.usage(packs).values())
    compaction.compact_now(packs, 0)
    return waste
