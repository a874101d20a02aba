"""Reading etc/biod.toml into the words that the same flags would have."""

from __future__ import annotations

import tomllib
import unicodedata
from collections.abc import Collection

from blobio.arguments import suggestion
from blobio.errors import UsageError, describe
from blobio.text import has_stray_bytes, numbered_lines

MAX_FILE = 1 << 20


def as_words(
    path: str, table: dict[str, object], names: Collection[str]
) -> dict[str, str | list[str]]:
    """Return each key under its flag's name."""
    words: dict[str, str | list[str]] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("_", "-")
        if isinstance(value, dict):
            raise UsageError(
                f"{path}: [{key}]: this file has no tables of that name; put its keys at the top"
            )
        if name not in names:
            raise UsageError(f"{path}: unknown key {key!r}{suggestion(name, names)}")
        if name in words:
            raise UsageError(f"{path}: {name} is given twice")
        words[name] = [str(item) for item in value] if isinstance(value, list) else str(value)
    return words


def load(path: str) -> dict[str, object]:
    """A missing file is an empty one."""
    lines, size = [], 0
    try:
        with open(path, "rb") as file:
            for number, line in numbered_lines(file, path):
                size += len(line) + 1
                if size > MAX_FILE:
                    raise UsageError(f"{path}: larger than {MAX_FILE} characters")
                if has_stray_bytes(line.partition("#")[0]):
                    raise UsageError(f"{path}, line {number}: not UTF-8; save the file as UTF-8")
                lines.append(line)
        return tomllib.loads("\n".join(lines) + "\n")
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise UsageError(describe(error)) from None
    except RecursionError:
        raise UsageError(f"{path}: nested too deeply; a value is at most one list") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path}: {error}{_hint(lines, str(error))}") from None


def _hint(lines: list[str], message: str) -> str:
    """Say what may be wrong on the line that tomllib gives by number. Its value may be a secret."""
    number = message.partition("(at line ")[2].partition(",")[0]
    line = lines[int(number) - 1] if number.isdigit() else ""
    key, equals, _ = line.partition("=")
    if not equals:
        return ": expected `key = value`, or a comment after #"
    if odd := [char for char in line.partition("#")[0] if not char.isascii()]:
        return f": check {key.strip()[:40]}, which has a {unicodedata.name(odd[0], 'stray sign')}"
    return f": check {key.strip()[:40]}; text and sizes need quotes"
