"""Sarracenia's moves. Each comes to a post for the new name and a removal of the old one.

Its `oldname` is a path on the poster's own disk, of which only some tail is ours. So each tail is
a guess, and is removed only if the mirror has it from this source and the source has it no more.
"""

from __future__ import annotations

import os
import posixpath
import stat

from blobio.posts import compose, sums
from blobio.posts.message import Malformed, Message, parse_stamp
from blobio.posts.parse import safe_path
from blobio.posts.post import MOVED, Post

_MOST_GUESSES = 32
_TIME_SLACK = 10**6  # sr3 passes times through a float


def implied_by(post: Post) -> list[Message]:
    """Return the posts that follow from a move. The likeliest old name is first."""
    if post.is_removal:  # which is all that sr3 says of a folder that has moved
        new_names = _usable([post.text("newname")], post)
        return [compose.implied(post, name, sums.FOLDER, {}) for name in new_names]
    if not (old := post.text("oldname")):
        return []
    if old.startswith("/"):
        names = old.split("/")
        readings = ["/".join(names[at:]) for at in range(1, min(len(names), _MOST_GUESSES + 1))]
    else:
        beside = posixpath.join(posixpath.dirname(post.name), old)
        readings = [posixpath.normpath(beside), old]
    guesses = _usable(readings, post)
    is_sure = len(guesses) == 1 and not old.startswith("/")
    mark = {} if is_sure else {MOVED: f"{post.size},{post.text('mtime')}"}
    return [compose.implied(post, name, sums.REMOVAL, mark) for name in guesses]


def _usable(paths: list[str], post: Post) -> list[str]:
    usable = {}
    for path in paths:
        try:
            usable[safe_path(path)] = True
        except Malformed:
            pass
    return [path for path in usable if path != post.name]


def is_guess(post: Post) -> bool:
    return post.is_removal and MOVED in post.headers


def says_nothing_of_its_file(post: Post) -> bool:
    """That is how sr3 moves a link: it does not even give the target."""
    return post.has_content and post.size is None and not post.sum.covers_content


def looks_moved(guess: Post, status: os.stat_result) -> bool:
    """Could this, of which nothing is remembered, be what was moved?"""
    size, _, mtime = guess.text(MOVED).partition(",")
    if not stat.S_ISREG(status.st_mode):
        return size == "None"
    try:
        is_same_age = not mtime or abs(parse_stamp(mtime) - status.st_mtime_ns) < _TIME_SLACK
    except Malformed:
        return False
    return is_same_age and size == str(status.st_size)
