"""Every public name, parameter, command and flag of a release is still there."""

import functools
import inspect

import pytest

import blobio
import blobio.posts
import blobio.slots
from releases.api_surface import api_facts
from releases.command_surface import command_facts, help_pages
from releases.installs import TODAY

# One worker, so that each surface is computed once.
pytestmark = pytest.mark.xdist_group("release-surface")


@functools.cache
def api_of(install):
    return set(install.script("api_surface.py").splitlines())


def test_the_api_is_still_there(release):
    assert sorted(api_of(release) - api_of(TODAY)) == []


def test_the_commands_and_flags_are_still_there(release):
    assert sorted(command_facts(help_pages(release)) - command_facts(help_pages(TODAY))) == []


def test_no_flag_in_a_usage_line_escapes_the_comparison(release):
    pages = help_pages(release)
    compared = {fact.split(" takes ")[0].split(" stands ")[0] for fact in command_facts(pages)}
    in_usage = {
        f"{command} {word.strip('[]')}"
        for command, page in pages.items()
        if "\ncommands:" not in page
        for word in page.split("\n\n")[0].split()
        if word.startswith(("-", "[-"))
    }
    assert "blobio slot create -k" in in_usage and sorted(in_usage - compared) == []


@pytest.mark.parametrize(
    ("owner", "name", "value", "lost"),
    [
        (blobio.posts, "__all__", [], "blobio.posts.register_sum is callable"),
        (blobio.Client, "roll", None, "blobio.Client.roll is callable"),
        (blobio.slots.Cap, "format", lambda self: 0, "blobio.slots.Cap.format is an attribute"),
        (blobio.NotFound, "errno", 3, "blobio.NotFound.errno equals 2"),
        (blobio, "Denied", type("Denied", (Exception,), {}), "blobio.Denied derives from Refused"),
    ],
    ids=["name", "method", "attribute", "errno", "base"],
)
def test_a_lost_name_is_noticed(release, monkeypatch, owner, name, value, lost):
    monkeypatch.setattr(owner, name, value)
    assert lost in api_of(release) - api_facts()


@pytest.mark.parametrize(
    ("read", "lost"),
    [
        (lambda self, start=0, length=None: 0, "(offset) is positional or keyword"),
        (lambda self, offset=0, *, length=None: 0, "(length) is positional or keyword"),
        (lambda self, length=None, offset=0: 0, "(offset) is at position 1"),
        (lambda self, offset=1, length=None: 0, "(offset) defaults to 0"),
        (lambda self, offset=0, length=None, *, new: 0, " requires only ['self']"),
    ],
    ids=["name", "kind", "order", "default", "required"],
)
def test_a_changed_parameter_is_noticed(release, monkeypatch, read, lost):
    monkeypatch.setattr(blobio.slots.Slot, "read", read)
    assert f"blobio.slots.Slot.read{lost}" in api_of(release) - api_facts()


def test_a_new_optional_parameter_breaks_no_promise(monkeypatch):
    before, read = api_facts(), blobio.slots.Slot.read
    signature = inspect.signature(read)
    new = inspect.Parameter("new", inspect.Parameter.KEYWORD_ONLY, default=None)
    longer = signature.replace(parameters=[*signature.parameters.values(), new])
    monkeypatch.setattr(read, "__signature__", longer, raising=False)
    assert before < api_facts()


@pytest.mark.parametrize(
    ("command", "old", "new", "lost"),
    [
        ("blobio", "  fsck ", "  verify ", "fsck is a command"),
        ("blobio slot", "  renew ", "  lease ", "renew is a command"),
        ("biod", "--prefork", "--pool", "--prefork takes a value"),
        ("biod", "--retain [BOOL]", "--retain BOOL", "--retain stands alone"),
        ("blobio put", "--io-timeout", "--wait", "--io-timeout takes a value"),
        ("blobio slot create", "sdmf,", "", "--format takes sdmf"),
    ],
    ids=["command", "subcommand", "flag", "value", "alias", "choice"],
)
def test_a_lost_command_or_flag_is_noticed(release, command, old, new, lost):
    pages = help_pages(release)
    changed = pages | {command: pages[command].replace(old, new)}
    assert command_facts(pages) - command_facts(changed) == {f"{command} {lost}"}
