"""Write api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator, Mapping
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


def signature(name: str, thing: Any) -> str:
    """Without annotations, and wrapped to the page."""
    is_record = inspect.isclass(thing) and issubclass(thing, Exception | Mapping)
    if isinstance(thing, property) or is_record or thing is st.RunModel:
        return ""
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = f"{name}{inspect.Signature(kept)}".replace("(*args, **kwargs)", "()")
    lines = textwrap.wrap(text, 92, subsequent_indent="    ", break_on_hyphens=False)
    return "\n".join(["```py", *lines, "```", ""])


def prose(docstring: str) -> str:
    """The docstring, with its lists of arguments and attributes as tables."""

    def table(section: re.Match[str]) -> str:
        entries = re.findall(r"(?m)^    (\w+): (.*(?:\n        .*)*)", section[2])
        rows = [(f"`{name}`", " ".join(text.split()).replace("|", r"\|")) for name, text in entries]
        header = ["Argument" if section[1] == "Args" else "Attribute", "Meaning"]
        return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * 2, *rows])

    return re.sub(r"(?m)^(Args|Attributes):\n((?:    .*\n)+)", table, f"{docstring}\n")


def describe(name: str, thing: Any, level: int = 3) -> Iterator[str]:
    if inspect.ismodule(thing):
        yield f"## {name}\n\n{inspect.getdoc(thing)}\n"
    elif name.endswith(".Step"):
        yield f"### {name}\n\nThe type of `Algorithm.step`: a generator that returns the state.\n"
    else:
        parts = (signature(name.rpartition(".")[2], thing), prose(inspect.getdoc(thing) or ""))
        yield "\n".join([f"{'#' * level} {name}\n", *filter(str.strip, parts)])
        for key, member in vars(thing).items() if inspect.isclass(thing) else ():
            is_member = inspect.isfunction(member) or isinstance(member, property)
            if is_member and key[0] != "_" and member.__doc__:
                yield from describe(f"{name}.{key}", member, 4)


def page() -> str:
    return "\n".join([HEAD, "## st\n", *(text for item in public() for text in describe(*item))])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
