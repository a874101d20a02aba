"""The public API as a set of facts. As a script, prints those of the library that runs it."""

import importlib
import inspect
import itertools

PACKAGES = "blobio", "blobio.cacher", "blobio.slots", "blobio.posts"
# Users get these from `connect` or a grid; their constructors take private objects.
_NOT_CONSTRUCTED = {"Client", "Cacher", "Grid", "Slot"}
_PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__len__", "__getitem__"}


def api_facts():
    """A compatible change only adds facts."""
    public = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in map(importlib.import_module, PACKAGES)
        for name in package.__all__
    }
    facts = set()
    for name, value in public.items():
        facts.update(_class(name, value, public) if inspect.isclass(value) else _value(name, value))
    return facts


def _class(name, cls, public):
    yield f"{name} is a class"
    for base in cls.__mro__[1:]:
        if base.__module__ == "builtins" or base in public.values():
            yield f"{name} derives from {base.__name__}"
    if not issubclass(cls, BaseException) and cls.__name__ not in _NOT_CONSTRUCTED:
        yield from _parameters(name, cls)
    for member in {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}:
        if not member.startswith("_") or member in _PROTOCOLS:
            yield from _value(f"{name}.{member}", getattr(cls, member, None))


def _value(name, value):
    yield f"{name} is {'callable' if callable(value) else 'an attribute'}"
    if isinstance(value, int | str):
        yield f"{name} equals {value!r}"
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield from _parameters(name, value)


def _parameters(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    required = []
    for position, each in enumerate(parameters):
        label = f"{name}({each.name})"
        yield f"{label} is {each.kind.description}"
        if each.kind <= each.POSITIONAL_OR_KEYWORD:
            yield f"{label} is at position {position}"
        if each.default is not each.empty:
            yield f"{label} defaults to {each.default!r}"
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            required.append(each.name)
    yield f"{name} requires only {required}"
    # By pairs, so that a new keyword may go anywhere.
    keywords = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for first, second in itertools.combinations(keywords, 2):
        yield f"{name}({first}) comes before {second}"


if __name__ == "__main__":
    print(*sorted(api_facts()), sep="\n")
