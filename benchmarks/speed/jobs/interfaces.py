"""The command, external programs, and other libraries. With DE, the time is the interface's."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize

import saea_torch as st
from benchmarks.speed.jobs.common import QUIET, Work, box, finished_run, job, landscape, points

_LAB = """
max_evals = 10000
method = "de"
seed = 77
[variables]
a = [0, 1]
b = [0, 1]
[outputs]
y = "minimize"
[program]
command = ["echo", "y = {{a}}", "\\nother = {{b}}"]
"""


def _command(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "saea_torch", *arguments], check=True)


@job("Commands `check`, `ask -n`, `tell`, `show`", 50)
def commands(n: int) -> Work:
    Path("lab.toml").write_text(_LAB)
    Path("done.csv").write_text("id,y\n" + "".join(f"{k},{k % 7}\n" for k in range(n)))

    def work() -> None:
        _command("check", "lab.toml")
        _command("ask", "lab.toml", "-n", str(n), "--sheet", "next.csv")
        _command("tell", "lab.toml", "done.csv")
        _command("show", "lab.toml")

    return work


@job("Report of n evaluations", 200)
def report(n: int) -> Work:
    from saea_torch.cli import main

    finished_run(n, 10, checkpoint="run.db")
    return partial(main, ["show", "run.db", "--report", "report.html"])


@job("`Program`, table of n rows", 10_000)
def program(n: int) -> Work:
    np.savetxt("table.txt", points(n, 8), "%14.6E", header="a b c d e f g h", comments="")
    Path("input.txt").write_text("{{x}}\n")
    program = st.Program(
        ["cp", str(Path("table.txt").resolve()), "out.txt"],
        templates=["input.txt"],
        read={"c": {"file": "out.txt", "column": "c"}},
    )
    stated = {"formulas": {"peak": "max(c)"}, "outputs": {"peak": "minimize"}}
    return partial(st.minimize, program, {"x": (0, 1)}, "de", max_evals=2, **stated, **QUIET)


@job("Optuna, 100 trials after n", 500)
def optuna(n: int) -> Work:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        return landscape([trial.suggest_float(name, 0, 1) for name in ranges])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    ranges = {f"x{j}": optuna.distributions.FloatDistribution(0, 1) for j in range(10)}
    study = optuna.create_study(sampler=st.integrations.OptunaSampler(10_000, "de", seed=77))
    for x in points(n, 10):
        params = dict(zip(ranges, x.tolist(), strict=True))
        trial = optuna.trial.create_trial(params=params, distributions=ranges, value=landscape(x))
        study.add_trial(trial)
    study.optimize(objective, 1)  # takes the earlier trials in
    return partial(study.optimize, objective, 100)


@job("Xopt, n steps", 20)
def xopt(n: int) -> Work:
    from gest_api.vocs import VOCS
    from xopt import Evaluator, Xopt

    vocs = VOCS(variables={f"x{j}": [0, 1] for j in range(10)}, objectives={"f": "MINIMIZE"})
    evaluator = Evaluator(function=lambda p: {"f": landscape([*p.values()])})
    generator = st.integrations.GestGenerator(vocs, method="de", max_evals=n, seed=77)
    host = Xopt(generator=generator, evaluator=evaluator)
    return lambda: [host.step() for _ in range(n)]


@job("OpenMDAO, n evaluations", 200)
def openmdao(n: int) -> Work:
    import openmdao.api as om

    driver = st.integrations.OpenMDAODriver(method="de", max_evals=n, **QUIET)
    problem = om.Problem(driver=driver, reports=False)
    part = om.ExecComp("f = sum((x - 0.3) ** 2)", x=np.zeros(20))
    problem.model.add_subsystem("part", part, promotes=["*"])
    problem.model.add_design_var("x", lower=0, upper=1)
    problem.model.add_objective("f")
    problem.setup()
    return problem.run_driver


@job("SciPy with a callback, n evaluations", 500)
def scipy(n: int) -> Work:
    options = {"method": "de", "max_evals": n, **QUIET}
    stated = {"bounds": box(20), "callback": lambda x: None, "options": options}
    return partial(optimize.minimize, landscape, points(1, 20)[0], method=st.scipy_method, **stated)


@job("BoTorch's acquisition at n points", 2000)
def botorch(n: int) -> Work:
    import torch
    from botorch.acquisition import LogExpectedImprovement

    x, y = points(200, 10), -landscape(points(200, 10))
    model = st.integrations.BoTorchModel(st.surrogates.MaternProcess().fit(x, y))
    queries = torch.tensor(1 - points(n, 10)).unsqueeze(1)
    return partial(LogExpectedImprovement(model, y.max()), queries)
