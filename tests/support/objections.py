import numpy as np


def bowl(x):
    return np.sum((x - 1.3) ** 2, -1)
