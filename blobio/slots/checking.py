"""Verifying every byte of every share, and summing up a slot's health."""

from __future__ import annotations

from functools import partial

from blobio.errors import BlobioError
from blobio.slots import hashes, merkle, placement
from blobio.slots.calls import Calls
from blobio.slots.caps import WRITE, key_of
from blobio.slots.errors import BadShare
from blobio.slots.keys import unseal
from blobio.slots.layout import MDMF_DATA_AT, Version
from blobio.slots.publish import holdings_of, missing_from
from blobio.slots.reader import data_span, node_span, require_root, split_blocks, windows
from blobio.slots.report import Health, ShareHealth, VersionHealth
from blobio.slots.survey import Home, Share, Survey, numbers_of

_FILLERS_AT_ONCE = 4096


def fetch_private_key(share: Share, write_key: bytes) -> bytes:
    offsets = share.signed.offsets
    size = min(offsets.private_key_end - offsets.private_key, MDMF_DATA_AT)
    return unseal(share.fetch([(offsets.private_key, size)])[0], write_key)


def verify_all(survey: Survey) -> None:
    """Download every share that seems good, and discard those that are not."""
    write_key = key_of(survey.cap, WRITE) if survey.cap.authority == WRITE else b""

    def verify_each(home: Home) -> None:
        for share in home.shares.values():
            try:
                if not share.problem:
                    _verify(share, write_key)
            except BlobioError as error:
                survey.discard(share, survey.failures.get(home.server, error))

    calls: Calls[Home, None] = Calls()
    for home in survey.answers.values():
        calls.start(home, partial(verify_each, home))
    list(calls.outcomes())


def _verify(share: Share, write_key: bytes) -> None:
    shape = share.signed.version.shape
    climber = merkle.Climber(shape.width)

    def compare_nodes() -> None:
        runs = climber.drain()
        stored = share.fetch([node_span(share, place, len(run)) for place, run in runs])
        if stored != [run for _, run in runs]:
            raise BadShare("its blocks do not match its block hash tree")

    if not share.signed.is_regular:
        raise BadShare("its offsets are wrong")
    for window in windows(shape, 0, shape.segments):
        for block in split_blocks(shape, share.fetch([data_span(share, window)])[0]):
            climber.add(hashes.block_hash(*block))
        compare_nodes()
    for position in range(shape.segments, shape.width):
        climber.add(hashes.filler_leaf(position))
        if position % _FILLERS_AT_ONCE == 0:
            compare_nodes()
    compare_nodes()
    require_root(share, climber.root())
    if write_key:
        fetch_private_key(share, write_key)


def _describe(survey: Survey, version: Version, shares: list[Share]) -> VersionHealth:
    shape, count = version.shape, len(numbers_of(shares))
    return VersionHealth(
        sequence=version.sequence,
        root=version.root.hex(),
        format=shape.format,
        size=shape.size,
        k=shape.k,
        n=shape.n,
        shares=count,
        servers=placement.spread(holdings_of(survey, version)),
        is_recoverable=count >= shape.k,
    )


def _problems(survey: Survey, versions: dict[Version, VersionHealth]) -> list[str]:
    problems = []
    if (best := survey.best()) is None:
        problems.append("no version can be recovered")
    else:
        found, ideal = versions[best], min(best.shape.n, survey.grid_size)
        is_clean = len(versions) == 1 and not survey.damaged()
        if found.shares < found.n:
            problems.append(f"{found.shares} of {found.n} shares")
        elif found.servers < ideal:
            problems.append(f"spread over {found.servers} of {ideal} servers")
        elif is_clean and missing_from(holdings_of(survey, best), found.n):
            problems.append("shares are spread unevenly")
    if len(versions) > 1:
        problems.append(f"{len(versions)} versions")
    if bad := survey.damaged():
        problems.append(f"{len(bad)} bad")
    return problems


def health_of(survey: Survey) -> Health:
    versions = {v: _describe(survey, v, shares) for v, shares in survey.versions().items()}
    homes = [survey.answers[server] for server in survey.servers if server in survey.answers]
    problems = _problems(survey, versions)
    return Health(
        storage_index=survey.index,
        is_healthy=not problems,
        is_recoverable=survey.best() is not None,
        problems=tuple(problems),
        versions=tuple(versions.values()),
        shares=tuple(
            ShareHealth(
                server=home.server.name,
                number=share.number,
                version=versions[share.front.version] if share.front else None,
                problem=str(share.problem or ""),
            )
            for home in homes
            for share in home.shares.values()
        ),
        node_ids={home.server.name: home.node_id.hex() for home in homes},
        unreachable=survey.absent(),
    )
