import torch

import saea_torch as st

S, F64 = st.surrogates, torch.float64
