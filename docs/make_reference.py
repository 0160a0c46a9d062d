"""Writes reference.md from the docstrings. Needs the torch and dask extras."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
# With their public names that `import *` leaves out.
MODULES = {"mmm": (), "mmm.torch": ("Conv1D", "FrozenConv1D"), "mmm.dask": ()}


def as_markdown(docstring: str) -> str:
    """A section, such as "Args:", becomes a list."""

    def section(match: re.Match[str]) -> str:
        if match[1] == "Returns":
            return f"Returns: {' '.join(match[2].split())}"
        items = re.split(r"\n    (?! )", match[2])[1:]
        lines = (" ".join(item.split()) for item in items)
        bullets = ("- " + re.sub(r"^([\w, ]+):", r"`\1`:", line) for line in lines)
        return f"{match[1]}:\n\n" + "\n".join(bullets)

    return re.sub(r"^(\w+):((?:\n    .*)+)", section, docstring, flags=re.MULTILINE)


def described(name: str, thing: Any) -> str:
    docstring = inspect.cleandoc(thing.__doc__ or "")
    if not docstring or docstring.startswith(f"{name.rpartition('.')[2]}("):  # a dataclass's own
        raise ValueError(f"{name} has no docstring")
    return as_markdown(docstring)


def parameters(function: Any) -> str:
    own = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in own if x.name != "self"]
    return str(inspect.Signature(bare))


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "mmm"


def members(kind: type) -> Iterator[str]:
    """The properties and methods that it adds to its bases from other packages."""
    foreign = [base for base in kind.__mro__ if not is_ours(base)]
    for name, member in vars(kind).items():
        if name[0] != "_" or (name == "__call__" and member.__doc__):
            if any(name in vars(base) for base in foreign):
                continue
            if isinstance(member, property) or callable(member):
                shown = name + ("" if isinstance(member, property) else parameters(member))
                yield f"- `{shown}`: {' '.join(described(name, member).split())}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    # Users make no instance of a class that a function returns, or that has its base's arguments.
    returned = thing.__doc__.startswith("What ") or "__new__" in vars(thing)
    if not inspect.isclass(thing) or ("__init__" in vars(thing) and not returned):
        yield f"`{name.rpartition('.')[2]}{parameters(thing)}`"
    yield described(name, thing)
    if inspect.isclass(thing) and (own := list(members(thing))):
        yield "Members:\n\n" + "\n".join(own)


def page() -> str:
    blocks = ["# Reference", "Every public name. `docs/make_reference.py` writes this page."]
    for module_name, more in MODULES.items():
        module = importlib.import_module(module_name)
        blocks += [f"## {module_name}", described(module_name, module)]
        for name in sorted([*module.__all__, *more], key=str.lower):
            if callable(thing := getattr(module, name)):
                blocks += entry(f"{module_name}.{name}", thing)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
