"""Random formulas of a small simulator's figures, and their values by NumPy itself."""

import numpy as np
from hypothesis import strategies as some

_LEAVES = (
    *("a", "b", "c", "2", "0.5", "pi", "a[1]", "a[::-1]", "b[1]", "b[:,None][0]", "b[-1,2]"),
    *("a[[3,0,1,1]]", "abs(z)", "angle(z)", "imag(z*1j)", "real(conj(z)*z)", "abs(sum(z))"),
    *("std(z)", "imag(a)"),
)
# Each keeps to the shapes (), (4,) and (3, 4), and to finite values.
_FORMS = (
    *("({0}+{1})", "({0}-{1})", "({0}*{1})", "({0}/(1+abs({1})))", "(-{0})", "({0}/2)", "({0}-3)"),
    *("maximum({0},{1})", "minimum({0},{1})", "clip({0},-1,{1})", "maximum({0},0)", "abs({0})"),
    *("sin({0})", "cos({0})", "tanh({0})", "arctan({0})", "tan(tanh({0}))", "square({0})"),
    *("sqrt(1+abs({0}))", "log10(2+{0}**2)", "log(1+abs({0}))", "exp(-abs({0}))", "2**sin({0})"),
    *("sum({0})", "mean({0})", "std({0})", "max({0})", "min({0})", "max({0}*b,axis=0)"),
    *("mean({0}+b,axis=-1)[0]", "cumsum({0}*b,axis=1)", "sum(diff({0}*b))", "cumsum({0}*b)[-2]"),
    *("sum(diff({0}*b,axis=0))", "sum({0}+b,axis=0)", "std({0}*b,axis=0)", "min({0}+b,axis=0)"),
    *("max([sum({0}),mean({1}),0])", "min([{0}*b,{1}+b])", "sum([{0}+b,b],axis=0)"),
)


def formulas():
    def longer(parts):
        return some.builds(str.format, some.sampled_from(_FORMS), parts, parts)

    return longer(some.recursive(some.sampled_from(_LEAVES), longer, max_leaves=8))


def figures_at(u, v):
    t = np.linspace(0.1, 1, 4)
    return {
        "a": np.sin(5 * t * u) - v * t,
        "b": np.outer([1, -0.6, 0.3], t - u) + v - 0.5,
        "c": np.array(u + v / 2),
        "z": 0.2 + u * t + 1j * (v - t),
    }


def by_numpy(text, values):
    return eval(text, vars(np) | values)
