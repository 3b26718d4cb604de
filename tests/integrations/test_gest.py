"""The generator under the real Xopt and libEnsemble."""

import json
import subprocess
import sys

import pytest
from gest_api.vocs import VOCS

import saea_torch as st

pytestmark = pytest.mark.filterwarnings("ignore")

FIELDS = {
    "variables": {"a": [0, 4], "b": [0, 4], "n": {1, 2, 5}},
    "objectives": {"profit": "MAXIMIZE"},
    "constraints": {"total": ["GREATER_THAN", 3]},
    "constants": {"price": 2.0},
    "observables": ["area"],
}
UNDER_LIBENSEMBLE = """
import json
import saea_torch as st
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

def simulate(p, **_):
    return {"cost": p["a"] ** 2 + 2 * p["b"] ** 2, "total": p["a"] + p["b"]}

if __name__ == "__main__":
    limit = {"total": ["GREATER_THAN", 3]}
    box = {"a": [0, 4], "b": [0, 4]}
    vocs = VOCS(variables=box, objectives={"cost": "MINIMIZE"}, constraints=limit)
    generator = st.integrations.GestGenerator(vocs, max_evals=60, seed=0, checkpoint="run.db")
    ensemble = Ensemble(
        libE_specs=LibeSpecs(nworkers=2, comms="local", gen_on_manager=True),
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, initial_batch_size=4),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens, user={"async_return": True}),
        exit_criteria=ExitCriteria(sim_max=60),
    )
    history, _, flag = ensemble.run()
    done = history[history["sim_ended"]]
    best = done["cost"][done["total"] >= 3].min()
    print(json.dumps([flag, len(done), len(set(done["sim_worker"])), best]))
"""


def simulate(p):
    if p["a"] > 3.5:
        raise RuntimeError("The beam is lost.")
    cost = p["a"] ** 2 + p["price"] * p["b"] ** 2 + (p["n"] - 2) ** 2
    return {"profit": -cost, "total": p["a"] + p["b"], "area": p["a"] * p["b"]}


def test_a_run_under_xopt_with_failures_and_a_run_file(tmp_path):
    from xopt import Evaluator, Xopt
    from xopt.stopping_conditions import MaxEvaluationsCondition

    options = {"max_evals": 80, "seed": 0, "checkpoint": tmp_path / "run.db"}
    host = Xopt(
        generator=st.integrations.GestGenerator(VOCS(**FIELDS), **options),
        evaluator=Evaluator(function=simulate),
        stopping_condition=MaxEvaluationsCondition(max_evaluations=80),
        strict=False,
    )
    host.evaluate_data({"a": 3.9, "b": 1.0, "n": 1})
    host.run()
    result = st.load(tmp_path / "run.db")
    assert (result.nfev, result.history.status[0], result.params["n"]) == (80, "failed", 2)
    assert result.outputs["profit"] == pytest.approx(-6, 0.01)


def test_a_run_under_libensemble_with_two_workers(tmp_path):
    (tmp_path / "host.py").write_text(UNDER_LIBENSEMBLE)
    done = subprocess.run(
        [sys.executable, "host.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    flag, count, workers, best = json.loads(done.stdout.splitlines()[-1])
    assert (flag, count, workers, best) == (0, 60, 2, pytest.approx(6, 0.02))
    assert st.load(tmp_path / "run.db").nfev > 50


def test_the_contract_and_what_is_refused():
    generator = st.integrations.GestGenerator(VOCS(**FIELDS), max_evals=6, seed=0)
    points = generator.suggest(6)
    assert [set(point) for point in points] == [{"a", "b", "n", "price"}] * 6
    with pytest.raises(ValueError, match="_id"):
        generator.ingest([points[0] | {"_id": 3}])
    generator.ingest([point | simulate(point | {"a": 1}) for point in points[::-1]])
    with pytest.raises(ValueError, match="max_evals=6"):
        generator.suggest(1)
    for change in {"objectives": {"f": "EXPLORE"}}, {"variables": {"f": "CONTEXTUAL", "a": [0, 1]}}:
        with pytest.raises(ValueError, match="does not support f,"):
            st.integrations.GestGenerator(VOCS(**FIELDS | change))
