"""A record of concurrent operations on one slot, and a check that they had one order.

Each write has a token of its own. An overwrite leaves only its token, and any other write adds its
token at the end. So contents name the writes that made them: an overwrite, and then the rest.
"""

import graphlib
import itertools
from dataclasses import dataclass

DONE, FAILED, UNKNOWN = "done", "failed", "unknown"


@dataclass
class Operation:
    kind: str
    token: str  # none for a read
    began: int
    ended: int
    outcome: str
    contents: tuple = ()  # what it read or wrote, where it is known


def check(history):
    """The first operation made the slot, and the last read it when all was quiet."""
    done = [each for each in history if each.outcome == DONE]
    runs = {}
    for each in sorted(done, key=lambda each: -len(each.contents)):
        if each.contents:
            longest = runs.setdefault(each.contents[0], each.contents)
            assert longest[: len(each.contents)] == each.contents, f"forked: {each}, {longest}"
    places = {token: (first, at) for first, run in runs.items() for at, token in enumerate(run)}
    assert len(places) == sum(map(len, runs.values())), f"applied twice: {runs}"
    overwrites = [each for each in history if each.kind == "overwrite" and each.outcome != FAILED]
    for each in history:
        if each.outcome == FAILED:
            assert each.token not in places, f"said to have failed, but applied: {each}"
        elif each.outcome == DONE and each.token and each.token not in places:
            rivals = (o for o in overwrites if o.outcome == UNKNOWN or o.ended > each.began)
            assert any(rivals), f"lost: {each}"

    def place(operation):
        return places.get(operation.token or operation.contents[-1])

    placed = [each for each in history if (each.token or each.outcome == DONE) and place(each)]
    order = graphlib.TopologicalSorter()
    for early, late in itertools.product(placed, placed):
        if early.outcome == DONE and early.ended < late.began:
            (run, at), (later_run, later_at) = place(early), place(late)
            if run == later_run:
                assert at + bool(late.token) <= later_at, f"went back: {early}, then {late}"
            else:
                order.add(later_run, run)
    try:
        order.prepare()
    except graphlib.CycleError as error:
        raise AssertionError(f"went back, across overwrites: {error.args[1]}") from None
