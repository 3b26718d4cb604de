"""The report in a real browser, live and saved, and what its server refuses."""

import http.client
import shutil
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import saea_torch as st
from saea_torch import cli

ODD = '</script><img src=x onerror="alert(1)">'
BOUNDS = {ODD: (0, 1), "b": (0, 1), "kind": st.Choice(["<b>bold</b>", "plain"])}
OUTPUTS = {"cost": "minimize", "<i>sum": st.Limit(min=0.5)}


def advance(optimizer, count):
    for p in optimizer.ask(count):
        figures = {"cost": p[ODD] ** 2 + p["b"], "<i>sum": p[ODD] + p["b"]}
        optimizer.tell([p], [None if len(optimizer.result().history) == 3 else figures])


@pytest.fixture
def optimizer(tmp_path):
    options = {"named": True, "max_evals": 50, "seed": 0, "checkpoint": tmp_path / "run.db"}
    with st.Optimizer(BOUNDS, outputs=OUTPUTS, **options) as optimizer:
        advance(optimizer, 10)
        yield optimizer


@pytest.fixture
def url(optimizer, tmp_path):
    command = [sys.executable, "-m", "saea_torch", "watch", tmp_path / "run.db"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        yield next(word for word in watcher.stdout.readline().split() if word.startswith("http"))
        watcher.kill()


@pytest.fixture
def page(url):
    """It ends before the watcher does."""
    if not (program := shutil.which("chromium")):
        pytest.skip("It needs Chromium.")
    complaints = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("dialog", complaints.append)
        expect.set_options(timeout=60_000)
        yield page
    assert complaints == []


def costs(page):
    texts = page.locator("#table tbody td:nth-child(2)").all_text_contents()
    return [float(text) for text in texts if text]


def test_the_page_follows_a_run_and_sorts_and_filters(page, url, optimizer):
    page.goto(url)
    expect(page.locator("#progress")).to_contain_text("10 of 50")
    expect(page.locator("#standing")).to_contain_text("<i>sum >= 0.5")
    page.get_by_role("button", name="cost").click()
    advance(optimizer, 20)
    expect(page.locator("#count")).to_contain_text("30 of 30")
    y = np.sort(optimizer.result().history.y)[:-1]
    assert costs(page) == pytest.approx(y[:20], 1e-5)
    page.get_by_role("button", name="cost").click()
    page.fill("#filter", "cost > 0.4, status = ok")
    assert costs(page) == pytest.approx(y[y > 0.4][::-1][:20], 1e-5)
    page.fill("#filter", "FAILED")
    expect(page.locator("#count")).to_contain_text("1 of 30")
    expect(page.locator("#analysis")).to_contain_text("The best design")
    expect(page.locator("#table thead")).to_contain_text(ODD)
    assert page.locator("b, i, img[src=x]").count() == 0


def test_the_saved_page_is_the_same_and_needs_nothing_else(page, tmp_path):
    requests, file = [], tmp_path / "report.html"
    assert cli.main(["show", str(tmp_path / "run.db"), "--report", str(file)]) == 0
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    page.fill("#filter", "kind = <b>bold</b>")
    assert set(page.locator("#table td:nth-child(6)").all_text_contents()) == {"<b>bold</b>"}
    assert (requests, page.locator("b, i, img[src=x]").count()) == ([file.as_uri()], 0)


def test_it_only_reads_and_answers_only_to_its_token_and_loopbacks_names(url, tmp_path):
    token = url.partition("?")[2]

    def status(path, host, method="GET", query=token):
        connection = http.client.HTTPConnection(url.split("/")[2])
        connection.request(method, f"{path}?{query}", headers={"Host": host})
        return connection.getresponse().status

    before = (tmp_path / "run.db").read_bytes()
    assert [status("/news", host) for host in ("localhost:80", "127.0.0.1", "[::1]:5")] == [200] * 3
    assert [status("/news", host) for host in ("other.test", "localhost.test:80", "")] == [403] * 3
    assert (status("/run.db", "localhost"), status("/", "localhost", "POST")) == (404, 501)
    for query in ("", "token=", "token=%C3%A9", token[:-1]):
        assert [status(path, "localhost", query=query) for path in ("/", "/news")] == [403] * 2
    assert (tmp_path / "run.db").read_bytes() == before
