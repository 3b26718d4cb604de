import tracemalloc

import numpy as np
import pytest

import saea_torch as st


def test_a_long_choice_is_read_without_comparing_every_pair():
    class Label(int):
        comparisons, __hash__ = 0, int.__hash__

        def __eq__(self, other):
            Label.comparisons += 1
            return int(self) == other

    labels = list(map(Label, range(3000)))
    st.Optimizer({"part": st.Choice(labels)}, x0=[{"part": k} for k in labels], y0=range(3000))
    assert Label.comparisons < 10 * len(labels)


def test_huge_sizes_are_refused_before_they_are_built():
    with pytest.raises(ValueError, match="limit is 1000"):
        st.minimize(np.sum, np.broadcast_to([0.0, 1.0], (10**12, 2)))
    with pytest.raises(ValueError, match="limit is 10,000"):
        st.minimize(np.sum, [st.Choice(range(10_001))])
    with pytest.raises(ValueError, match="limit is 2,000"):
        st.minimize(np.sum, [(0, 1)], workers=10**12)


def test_a_large_generation_needs_no_square_of_memory():
    tracemalloc.start()
    try:
        method = st.algorithms.DE(population=6000)
        st.minimize(lambda x: x.sum(1), [(0, 1)] * 5, method, max_evals=6001, vectorized=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
