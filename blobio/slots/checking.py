"""Verifying every byte of every share, and summing up a slot's health."""

from __future__ import annotations

from functools import partial

from blobio.errors import BlobioError
from blobio.slots import placement
from blobio.slots.blocks import verify_blocks
from blobio.slots.calls import Calls
from blobio.slots.caps import WRITE, key_of
from blobio.slots.keys import fetch_private_key
from blobio.slots.layout import Version
from blobio.slots.publish import holdings_of, missing_from, voters_for
from blobio.slots.report import Health, ShareHealth, VersionHealth
from blobio.slots.share import Home, Share, numbers_of
from blobio.slots.survey import Survey


def verify_all(survey: Survey) -> None:
    """Download every share that seems good, and discard those that are not."""
    write_key = key_of(survey.cap, WRITE) if survey.cap.authority == WRITE else b""

    def verify_each(home: Home) -> None:
        for share in home.shares.values():
            try:
                if not share.problem:
                    verify_blocks(share.signed, share.number, share.fetch)
                    if write_key:
                        fetch_private_key(share.signed, share.fetch, write_key)
            except BlobioError as error:
                survey.discard(share, survey.failures.get(home.server, error))

    calls: Calls[Home, None] = Calls()
    for home in survey.answers.values():
        calls.start(home, partial(verify_each, home))
    list(calls.outcomes())


def needs_repair(survey: Survey) -> bool:
    best, electorate = survey.require_best(), survey.electorate()
    held, n = holdings_of(survey, best), best.shape.n
    if best != survey.newest() or missing_from(held, n):
        return True
    if any(number >= n or home.is_draining for home in held for number in home.shares):
        return True
    proposal = electorate.proposal
    return proposal is not None and proposal.voters != voters_for(electorate, held, n)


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
        draining = [home for home in survey.homes() if home.is_draining]
        found, ideal = versions[best], min(best.shape.n, survey.grid_size - len(draining))
        is_clean = len(versions) == 1 and not survey.damaged()
        if found.shares < found.n:
            problems.append(f"{found.shares} of {found.n} shares")
        elif found.servers < ideal:
            problems.append(f"spread over {found.servers} of {ideal} servers")
        elif is_clean and missing_from(holdings_of(survey, best), found.n):
            problems.append("shares are spread unevenly")
        if count := sum(len(home.shares) for home in draining):
            problems.append(f"{count} on servers that are draining")
        if not (electorate := survey.electorate()).has_quorum:
            problems.append(f"no quorum, with {electorate.tally(electorate.holders)}")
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
                problem=str(share.problem or share.flaw or ""),
            )
            for home in homes
            for share in home.shares.values()
        ),
        node_ids={home.server.name: home.node_id.hex() for home in homes},
        unreachable=survey.absent(),
    )
