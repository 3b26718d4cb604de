import runpy
import sys
from pathlib import Path

import pytest

from support.processes import ROOT

DEV = runpy.run_path(ROOT / "dev")


@pytest.mark.parametrize(
    ("code", "seconds", "fault"),
    [
        ("import saea_kernels; print(saea_kernels.__name__.upper())", 60, ""),
        ("print('saea_kernels'.upper()); raise SystemExit(3)", 60, "failed with code 3"),
        ("import time; time.sleep(600)", 0, "was stopped after 0 s"),
    ],
    ids=["passes", "fails", "hangs"],
)
def test_a_step_of_the_gpu_report_gives_its_fault(code, seconds, fault):
    with open("report", "wb", 0) as report:
        assert DEV["report_step"]([sys.executable, "-c", code], seconds, report) == fault
    assert ("SAEA_KERNELS" in Path("report").read_text()) == bool(seconds)


def test_the_gpu_report_installs_nothing_and_goes_on_after_a_failure(monkeypatch):
    def step(command, seconds, report):
        assert command[0] == sys.executable and seconds < 8 * 60
        return "failed with code 1" if "pytest" in command else ""

    monkeypatch.setitem(DEV["main"].__globals__, "report_step", step)
    monkeypatch.setitem(DEV["main"].__globals__, "install", pytest.fail)
    with pytest.raises(SystemExit, match="1"):
        DEV["main"]("gpu-report")
    assert (
        "The tests: failed with code 1.\nLarge runs: passed." in Path("gpu-report.txt").read_text()
    )
    assert all((ROOT / path).exists() for path in DEV["DEVICE_TESTS"])
