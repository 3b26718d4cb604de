"""Write api.md from the docstrings: `python docs/make_api.py`."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import saea_torch as st

HEAD = """# API reference

These names are public, and keep working in later releases. Everything else is internal.
`python docs/make_api.py` builds this page from the docstrings.
"""


def public(module: Any = st, prefix: str = "st") -> Iterator[tuple[str, Any]]:
    members = {f"{prefix}.{n}": getattr(module, n) for n in module.__all__ if n[0] != "_"}
    yield from ((name, member) for name, member in members.items() if not inspect.ismodule(member))
    for name, member in members.items():
        if inspect.ismodule(member):
            yield name, member
            yield from public(member, name)


def call(name: str, thing: Any) -> str:
    """The signature, without annotations."""
    if isinstance(thing, property) or (
        inspect.isclass(thing) and issubclass(thing, Exception | dict)
    ):
        return name
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{inspect.Signature(kept)}".replace("(*args, **kwargs)", "()")


def describe(name: str, thing: Any, level: int = 3) -> Iterator[str]:
    if inspect.ismodule(thing):
        yield f"## {name}\n\n{inspect.getdoc(thing)}\n"
    elif name.endswith(".Step"):
        yield f"### {name}\n\nThe type of `Algorithm.step`: a generator that returns the state.\n"
    else:
        text = f"{call(name.rpartition('.')[2], thing)}\n\n{inspect.getdoc(thing) or ''}".strip()
        yield f"{'#' * level} {name}\n\n```text\n{text}\n```\n"
        for key, member in vars(thing).items() if inspect.isclass(thing) else ():
            is_member = inspect.isfunction(member) or isinstance(member, property)
            if is_member and key[0] != "_" and member.__doc__:
                yield from describe(f"{name}.{key}", member, 4)


def page() -> str:
    return "\n".join([HEAD, "## st\n", *(text for item in public() for text in describe(*item))])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
