"""Words by which a solver says that it has failed, though its exit code is 0."""

import re
from collections.abc import Iterable, Mapping

from saea_torch.storage.text.decoding import TextFile

# In lower case. Each starts with a letter or a sign, so that a search can skip over numbers.
# A count such as `diverged = 0` is no failure.
_PHRASES = (
    r"\*(?<![\w)]\*)(?<![\w)] \*) ?error",  # but not a product such as 2*error
    r"fatal (?:error|message)",
    *(rf"{words} +converged?" for words in ("not", "n't", "failed to", "unable to")),
    r"diverged",
    # XFOIL says this of single stations too, within an iteration that may still succeed.
    r"convergence(?<!mrch[du][ue]: convergence)(?<!trchek2: n2 convergence) +fail(?:ed|ure)",
)
USUAL_FAILURES = rf"(?:{'|'.join(_PHRASES)})\b(?![ \t]*[=:][ \t]*(?:0|false|no|f)[ \t]*\n)"


def any_phrase(phrases: Iterable[str]) -> str:
    """A pattern for any of them, in lower case and with any spacing."""
    each = (r"[ \t]+".join(map(re.escape, phrase.lower().split())) for phrase in phrases)
    return "|".join(each) or "(?!)"


def find_failure(
    files: Mapping[str, TextFile], patterns: list[str], harmless: Iterable[str]
) -> tuple[str, str] | None:
    """The place and the text of the first line that has a pattern, and no harmless phrase."""
    failures, excuse = list(map(re.compile, patterns)), re.compile(any_phrase(harmless))

    def reports_one(text: str) -> bool:
        return any(failure.search(text.lower()) for failure in failures)

    for name, file in files.items():
        if any(map(reports_one, file.blocks())):  # faster than by lines
            for number, line in file.numbered_lines():
                if reports_one(f"{line}\n") and not excuse.search(line.lower()):
                    return f"line {number} of {name}", line.strip()[:300]
    return None
