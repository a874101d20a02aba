"""The titles that `ps` shows."""

from __future__ import annotations

from setproctitle import setproctitle


def set_title(title: str) -> None:
    setproctitle(f"biod: {title}")
