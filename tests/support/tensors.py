import numpy as np
import torch
from scipy import stats

import saea_torch as st

S, F64 = st.surrogates, torch.float64


def rotated_hessian(dim, condition):
    rotation = stats.ortho_group.rvs(dim, random_state=0)
    return rotation * np.geomspace(1, condition, dim) @ rotation.T
