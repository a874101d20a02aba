"""Where under the subscriber's folders an announced path goes."""

from __future__ import annotations

import re
import time
from dataclasses import dataclass, replace
from urllib.parse import unquote, urlsplit

from blobio.posts import sums
from blobio.posts.message import Malformed
from blobio.posts.parse import safe_path
from blobio.posts.post import Post

_DATES = {"YYYYMMDD": "%Y%m%d", "YYYY": "%Y", "MM": "%m", "DD": "%d", "HH": "%H", "JJJ": "%j"}
_URL_PATHS = ("BUP", "baseUrlPath", "BUPL", "baseUrlPathLast")
_NAMES = "|".join([*_DATES, *_URL_PATHS, "SOURCE"])
VARIABLE = re.compile(rf"\$\{{({_NAMES}|\d{{1,2}}|%[^-+o}}][^}}]*)\}}")  # filled in for each post


@dataclass(frozen=True)
class Layout:
    """The options are Sarracenia's, and are applied in its order."""

    folder: str = ""  # under the top one
    template: str = ""  # further folders, with variables
    strip: int | re.Pattern[str] = 0
    flatten: str = ""
    mirrors: bool = True

    def apply(self, post: Post, match: re.Match[str] | None, arrival: float) -> Post | None:
        """Return the post with its path here, or None for a folder that has no place here."""
        if self == _AS_ANNOUNCED:
            return post
        is_about_folder = post.is_folder or post.sum.method == sums.FOLDER_REMOVAL
        names = self._stripped(post.path, is_about_folder)
        if is_about_folder and (self.flatten or not self.mirrors or not names):
            return None
        if self.flatten:
            names[-1] = self.flatten.join(names)
        filled = VARIABLE.sub(lambda name: _value(name[1], post, match, arrival), self.template)
        above = [name for name in f"{self.folder}/{filled}".split("/") if name not in ("", ".")]
        path = safe_path("/".join(above + (names if self.mirrors else names[-1:])))
        return replace(post, path=path, floor=len(above))

    def _stripped(self, path: str, is_folder: bool) -> list[str]:
        """A file that would lose its own name keeps its path under a count, and else its name."""
        names = path.split("/")
        if isinstance(self.strip, int):
            return names[self.strip :] or ([] if is_folder else names)
        rest = self.strip.sub("", f"{path}/" if is_folder else path, count=1).split("/")
        folders = [name for name in rest[:-1] if name]
        return folders if is_folder else [*folders, names[-1]]


_AS_ANNOUNCED = Layout()


def _value(name: str, post: Post, match: re.Match[str] | None, arrival: float) -> str:
    if name in _URL_PATHS:
        path = unquote(urlsplit(post.base_url).path)
        return path.rpartition("/")[2] if name.endswith(("L", "Last")) else path
    if name == "SOURCE":
        return post.text("source")
    if not name.isdigit():
        return time.strftime(_DATES.get(name, name), time.localtime(arrival))
    if match is None or int(name) > match.re.groups:
        raise Malformed(f"the pattern that accepts it has no group {name}")
    return match[int(name)] or ""
