"""Words by which a solver says that it has failed, though its exit code is 0."""

import re
from collections.abc import Iterable
from pathlib import Path

from saea_torch.storage.text.decoding import blocks

# In lower case. A count such as `diverged = 0` is no failure.
_USUAL = (
    r"\*(?<![\w)]\*)(?<![\w)] \*) ?error",  # but not a product such as 2*error
    r"fatal (?:error|message)",
    r"(?:not|n't|failed to|unable to) +converged?",
    r"diverged",
    # XFOIL says this of single stations too, within an iteration that may still succeed.
    r"convergence(?<!mrch[du][ue]: convergence)(?<!trchek2: n2 convergence) +fail(?:ed|ure)",
)
USUAL = rf"(?:{'|'.join(_USUAL)})\b(?![ \t]*[=:][ \t]*(?:0|false|no|f)[ \t]*\n)"


def pattern_of(phrases: Iterable[str]) -> str:
    """For any of them, in lower case and with any spacing."""
    each = (r"[ \t]+".join(map(re.escape, phrase.lower().split())) for phrase in phrases)
    return "|".join(each) or "(?!)"


def line_with(
    pattern: str, harmless: Iterable[str], path: Path, start: int
) -> tuple[int, str] | None:
    """The number and the text of the first line that has the pattern, and no harmless phrase."""
    wanted, excuse, before = re.compile(pattern), re.compile(pattern_of(harmless)), 0
    for block in blocks(path, start):
        if wanted.search(block.lower()):
            for number, line in enumerate(block.split("\n"), before + 1):
                if wanted.search(f"{line.lower()}\n") and not excuse.search(line.lower()):
                    return number, line.strip()
        before += block.count("\n")
    return None
