"""What a check finds."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class VersionHealth:
    """A signed version. `shares` counts its distinct good shares, `servers` their spread."""

    sequence: int
    root: str
    format: str
    size: int
    k: int
    n: int
    shares: int
    servers: int
    is_recoverable: bool


@dataclass(frozen=True, kw_only=True)
class ShareHealth:
    """`version` is None if the signature fails; `problem` is empty if the share is good."""

    server: str
    number: int
    version: VersionHealth | None
    problem: str


@dataclass(frozen=True, kw_only=True)
class Health:
    storage_index: str
    is_healthy: bool
    is_recoverable: bool
    problems: tuple[str, ...]  # why it is not healthy
    versions: tuple[VersionHealth, ...]  # newest first
    shares: tuple[ShareHealth, ...]
    node_ids: dict[str, str]  # by address, for each server that answered
    unreachable: dict[str, str]  # by address, with the reason
    was_repaired: bool = False
