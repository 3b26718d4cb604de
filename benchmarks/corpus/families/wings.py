"""A wing's twist and chord, through OpenAeroStruct's vortex lattice (Jasa et al. 2018)."""

import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.meshing.mesh_generator import generate_mesh

from benchmarks.corpus.families import problem

_STATIONS = 10


def _model() -> om.Problem:
    mesh = generate_mesh({"num_y": 25, "num_x": 2, "wing_type": "rect", "symmetry": True})
    surface = {"name": "wing", "symmetry": True, "S_ref_type": "projected", "mesh": mesh}
    surface |= {"twist_cp": np.zeros(_STATIONS), "chord_cp": np.ones(_STATIONS), "CL0": 0, "CD0": 0}
    surface |= {"k_lam": 0.05, "t_over_c_cp": np.array([0.12]), "c_max_t": 0.3}
    surface |= {"with_viscous": True, "with_wave": False}
    model, air = om.Problem(reports=False), om.IndepVarComp()
    states = {"v": (60, "m/s"), "alpha": (4, "deg"), "Mach_number": (0.2, None), "re": (4e6, "1/m")}
    states |= {"rho": (1.1, "kg/m**3"), "cg": (np.zeros(3), "m")}
    for name, (value, units) in states.items():
        air.add_output(name, value, units=units)
    model.model.add_subsystem("air", air, promotes=["*"])
    model.model.add_subsystem("wing", Geometry(surface=surface))
    model.model.add_subsystem("point", AeroPoint(surfaces=[surface]), promotes_inputs=[*states])
    model.model.connect("wing.mesh", ["point.wing.def_mesh", "point.aero_states.wing_def_mesh"])
    model.model.connect("wing.t_over_c", "point.wing_perf.t_over_c")
    model.setup()
    return model


_MODEL = _model()


def planform(x: np.ndarray) -> np.ndarray:
    """The drag area at a given lift, with limits on each section's lift and the root's moment."""
    _MODEL["wing.twist_cp"], _MODEL["wing.chord_cp"] = x.reshape(2, -1)
    _MODEL.run_model()
    area, lifts = (
        _MODEL["point.wing.S_ref"][0],
        _MODEL["point.aero_states.wing_sec_forces"][0, :, 2],
    )
    span = np.abs(_MODEL["wing.mesh"][0, :, 1])
    moment = lifts @ (span[1:] + span[:-1]) / 2
    drag, lift = (area * _MODEL[f"point.wing_perf.{name}"][0] for name in ("CD", "CL"))
    return np.array(
        [100 * drag, 1 - lift / 6, moment / 12_000 - 1, *(_MODEL["point.wing_perf.Cl"] - 0.75)]
    )


PROBLEMS = [problem("planform", planform, [(-6, 10)] * _STATIONS + [(0.2, 2)] * _STATIONS)]
