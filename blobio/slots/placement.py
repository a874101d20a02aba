"""Which server should hold which share."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TypeVar

Holder = TypeVar("Holder")


def matching(held: Mapping[Holder, Collection[int]]) -> dict[int, Holder]:
    """Pair as many holders as can be with a share of their own, no share twice."""
    paired: dict[int, Holder] = {}

    def pair(holder: Holder, tried: set[int]) -> bool:
        for number in sorted(held[holder], key=lambda number: (number in paired, number)):
            if number not in tried:
                tried.add(number)
                if number not in paired or pair(paired[number], tried):
                    paired[number] = holder
                    return True
        return False

    for holder in held:
        pair(holder, set())
    return paired


def spread(held: Mapping[Holder, Collection[int]]) -> int:
    """Count the servers that each add a different share: Tahoe's servers of happiness."""
    return len(matching(held))


def assign(held: Mapping[Holder, set[int]], n: int) -> dict[Holder, set[int]]:
    """Deal shares 0 to n-1 evenly, in the holders' order, leaving each where it is if possible."""
    dealt: dict[Holder, set[int]] = {holder: set() for holder in held}
    left = set(range(n)) if held else set()
    while left:
        paired = matching({holder: numbers & left for holder, numbers in held.items()})
        left -= set(paired)
        served = set(paired.values())
        for holder in held:
            if left and holder not in served:
                spare = max((numbers & left for numbers in held.values()), key=len)
                number = min(left.difference(*held.values()) or spare)
                paired[number] = holder
                left.remove(number)
        for number, holder in paired.items():
            dealt[holder].add(number)
    return dealt
