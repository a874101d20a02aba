"""The commands and their flags as a set of facts, read from `--help`."""

import functools
import re
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def help_pages(install):
    """Map each command, such as "blobio slot get", to its help."""

    def read(command):
        return install.run(*command.split(), "--help").stdout.decode()

    pages, level = {}, ["biod", "blobio"]
    with ThreadPoolExecutor(3) as pool:
        while level:
            pages.update(zip(level, pool.map(read, level), strict=True))
            level = [f"{each} {name}" for each in level for name in _subcommands(pages[each])]
    return pages


def command_facts(pages):
    """A compatible change only adds facts."""
    facts = set()
    for command, page in pages.items():
        facts.update(f"{command} {name} is a command" for name in _subcommands(page))
        for entry in re.findall(r"^  (-\S+(?: \S+)*)", page, re.MULTILINE):
            facts.update(_flags(command, entry))
    return facts


def _subcommands(page):
    sections = re.findall(r"^[^\n]*commands:\n((?:  .*\n)+)", page, re.MULTILINE)
    return re.findall(r"^  ([a-z][\w-]*)", "".join(sections), re.MULTILINE)


def _flags(command, entry):
    """An entry is `-o FILE, --output FILE`, or from Python 3.13 `-o, --output FILE`."""
    spellings = entry.split(", ")
    value = spellings[-1].partition(" ")[2]
    for spelling in spellings:
        flag = f"{command} {spelling.split()[0]}"
        if value:
            yield f"{flag} takes a value"
        if not value or value.startswith("["):
            yield f"{flag} stands alone"
        if value.startswith("{"):
            yield from (f"{flag} takes {choice}" for choice in value.strip("{}").split(","))
