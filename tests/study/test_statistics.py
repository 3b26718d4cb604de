"""A study's statistics against SciPy and Demšar (2006), and its curves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saea_torch as st


def study(values, names="abcd"):
    cells = np.ndenumerate(values)
    rows = [dict(problem=p, method=names[m], value=v, dim=2, max_evals=9) for (p, m), v in cells]
    return pd.DataFrame(rows)


def test_friedmans_test_is_scipys_also_with_ties():
    values = (np.random.default_rng(0).normal(size=(14, 4)) + np.arange(4) / 2).round()
    table, theirs = st.friedman_test(study(values)), stats.friedmanchisquare(*values.T)
    assert [table.attrs["statistic"], table.attrs["pvalue"]] == pytest.approx(list(theirs))
    assert table.attrs["critical_difference"] == pytest.approx(1.25, abs=0.005)  # Demšar, 3.2.2


def test_holms_correction_against_a_named_control_is_demsars():
    values = np.random.default_rng(0).normal(size=(14, 4)) + np.arange(4) / 2
    ranks = stats.rankdata(values, axis=1).mean(0)
    assert ranks.argsort().tolist() == [0, 1, 2, 3]
    plain = 2 * stats.norm.sf((ranks[3] - ranks[:3]) / np.sqrt(20 / 84))
    holm = np.maximum.accumulate(plain * [3, 2, 1]).clip(max=1)
    np.testing.assert_allclose(st.friedman_test(study(values), "d")["p"], [*holm, np.nan])
    with pytest.raises(ValueError, match="control"):
        st.friedman_test(study(values), "e")


def test_without_a_control_all_pairs_count_since_the_data_pick_the_best():
    table = st.friedman_test(study(np.tile([2, 1, 3, 4], (14, 1))))
    plain = 2 * stats.norm.sf(np.arange(1, 4) / np.sqrt(20 / 84))
    assert table.index.tolist() == ["b", "a", "c", "d"]
    np.testing.assert_allclose(table["p"], [np.nan, *plain * [3, 5, 6]])  # of six pairs


def test_the_plot_joins_only_the_methods_that_cannot_be_told_apart():
    ax = st.plots.critical_difference(study(np.tile([1, 2, 3, 4], (14, 1))))
    assert [bar[:, 0].tolist() for bar in ax.collections[1].get_segments()] == [
        [1, 2],
        [2, 3],
        [3, 4],
    ]
    with pytest.raises(ValueError, match="two problems"):
        st.friedman_test(study(np.ones((1, 3))))


def test_a_label_stays_text_in_latex():
    text = st.rank_table(study(np.eye(2), [r"a_1 & \input{x}", "50%"]), latex=True)
    assert r" & a\_1 \& \textbackslash{}input\{x\} & 50\% \\" in text and r"$\pm$" in text


def test_curves_are_kept_resumed_and_drawn():
    problems, options = [st.problems.get("ellipsoid", 3, shift=1)], dict(max_evals=40, path="s")
    assert "curve" not in st.compare(["de"], problems, seeds=8, **options)
    runs = st.compare(["de", "deso"], problems, seeds=8, curves=True, **options)
    assert [curve[39] for curve in runs["curve"]] == runs["value"].tolist()
    assert runs.equals(st.compare(["de", "deso"], problems, seeds=8, curves=True, **options))
    line = st.plots.convergence(runs).get_lines()[1]
    assert line.get_ydata()[-1] == pytest.approx(runs["value"][8:].median())
