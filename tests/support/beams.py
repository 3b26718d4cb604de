import numpy as np

import saea_torch as st


def beam(load):
    return lambda x: {"mass": x.sum(), "stress": load * np.mean(1 / x**2)}


BEAM = {
    "bounds": [(0.2, 5)] * 12,
    "outputs": {"mass": "minimize", "stress": st.Limit(max=1)},
    "seed": 0,
}
