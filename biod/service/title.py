"""The titles that `ps` shows."""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


def _load_setproctitle() -> Callable[[str], None]:
    """Load the library's extension without its package, which imports `logging` and `threading`.

    They would be copied, and their fork hooks run, for every request.
    """
    from importlib.machinery import ExtensionFileLoader, PathFinder

    package = PathFinder.find_spec("setproctitle", sys.path)
    folders = package and package.submodule_search_locations
    spec = folders and PathFinder.find_spec("setproctitle._setproctitle", folders)
    if spec and isinstance(spec.loader, ExtensionFileLoader):
        extension = spec.loader.create_module(spec)
        spec.loader.exec_module(extension)
        function: Callable[[str], None] = extension.setproctitle
        return function
    from setproctitle import setproctitle

    return setproctitle


_setproctitle = _load_setproctitle()


def set_title(title: str) -> None:
    _setproctitle(f"biod: {title}")
