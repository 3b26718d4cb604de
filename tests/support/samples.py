"""Running a page's samples in the current folder.

`python tests/support/samples.py` writes the walk-throughs' output and pictures into the manual.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from saea_torch import cli

BLOCK = re.compile(r'```(\w+)(?: title="(.*?)")?\n(.*?)```(\n\n<!-- printed -->)?', re.DOTALL)
PRINTED = re.compile(r"(<!-- printed -->\n).*?(<!-- end -->)", re.DOTALL)


def is_runnable(page):
    return bool(re.search(r"```(python|sh\nsaea-torch)", page.read_text(encoding="utf-8")))


def run(page):
    """Gives the Python samples' names, and the output of each block that the page shows it for."""
    names, printed = {"__name__": "sample"}, []
    for language, title, code, is_shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if title:
                Path(title).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(code, names)
            elif language == "sh":
                for line in code.splitlines():
                    _command(*shlex.split(line, comments=True))
        printed += [output.getvalue()] * bool(is_shown)
    return names, printed


def _command(program="", *arguments):
    """Those that install something or need a cluster are left out."""
    if program == "saea-torch":
        assert cli.main(arguments) == 0
    elif program == "cat":
        print(Path(arguments[0]).read_text(encoding="utf-8-sig"))


def _refresh(page):
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = (output.replace(folder, ".") for output in run(page)[1])
        picture = page.with_suffix(".png")
        if Path("report.html").exists():
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                tab = browser.new_page(viewport={"width": 1000, "height": 1280})
                tab.goto(Path("report.html").absolute().as_uri())
                tab.screenshot(path=picture)
        else:
            shutil.copy(picture.name, picture)
    text = page.read_text(encoding="utf-8")
    text = PRINTED.sub(lambda m: f"{m[1]}```text\n{next(outputs).rstrip()}\n```\n{m[2]}", text)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in (Path(__file__).absolute().parents[2] / "docs" / "start").glob("*.md"):
        _refresh(path)
