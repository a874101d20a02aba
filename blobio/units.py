"""Sizes, durations and counts, as people type and read them."""

from __future__ import annotations

from blobio.errors import UsageError

_SIZE_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_TIME_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_LARGEST = (1 << 63) - 1
_LONGEST = 100 * 365 * 86400


def _scaled(text: str, units: dict[str, int]) -> tuple[int, int] | None:
    """Return a number with its unit as an exact fraction."""
    unit = text[-1:] if text[-1:] in units else ""
    whole, _, decimals = text.removesuffix(unit).strip().partition(".")
    digits = whole + decimals
    if not (digits.isascii() and digits.isdigit() and len(digits) <= 30):
        return None
    return int(digits) * units[unit], 10 ** len(decimals)


def parse_size(typed: str) -> int:
    """Read `4096`, `64K`, `1.5G` or `2 MiB`. Units are powers of 1024."""
    text = typed.strip().lower()
    text = text[:-2] if text[-3:] in ("kib", "mib", "gib", "tib") else text.removesuffix("b")
    fraction = _scaled(text, _SIZE_UNITS)
    if fraction is None or fraction[0] // fraction[1] > _LARGEST:
        raise UsageError(f"{typed[:40]!r} is not a size: use a number, with K, M, G or T if wanted")
    return fraction[0] // fraction[1]


def parse_seconds(typed: str) -> float:
    """Read `20`, `0.5`, `90s`, `15m`, `2h` or `7d`."""
    fraction = _scaled(typed.strip().lower(), _TIME_UNITS)
    if fraction is None or fraction[0] // fraction[1] > _LONGEST:
        raise UsageError(f"{typed[:40]!r} is not a duration: use seconds, or add m, h or d")
    return fraction[0] / fraction[1]


def parse_count(typed: str, least: int = 1, most: int = _LARGEST) -> int:
    text = typed.strip()
    if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
        span = f"from {least} to {most}" if most < _LARGEST else f"of at least {least}"
        raise UsageError(f"{typed[:40]!r} is not a whole number {span}")
    return int(text)


def format_size(size: float) -> str:
    if size < 1024:
        return f"{size:.0f} B"
    for unit in ("KiB", "MiB", "GiB", "TiB", "PiB"):  # noqa: B007
        size /= 1024
        if size < 1024:
            break
    return f"{size:.1f} {unit}"
