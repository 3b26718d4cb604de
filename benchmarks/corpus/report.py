"""The tables of docs/evidence/default.md. Those of the test part read records, and run nothing."""

from functools import cache

import numpy as np
from scipy import stats

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.corpus import frozen, plan, problems
from benchmarks.corpus.methods import AS_FUNCTION, AS_TEXT, AUTO, RELEASE, RIVALS, VALUE_ALONE
from benchmarks.corpus.plan import BUDGET, EARLY, HALF
from benchmarks.corpus.scores import TIE, Scores
from saea_torch.results import outlook


@cache
def _test() -> Scores:
    return Scores(plan.complete_records())


def _pairs(ours: str, theirs: str, budget: int) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each problem that both have run, and their values."""
    scores = _test()
    found = [(n, *(scores.values(n, m, budget) for m in (ours, theirs))) for n in scores.names]
    return [pair for pair in found if len(pair[1]) and len(pair[2])]


def _ratio(pairs: list[tuple[str, np.ndarray, np.ndarray]]) -> str:
    return f"{study.geometric_mean([_test().ratio(*pair) for pair in pairs]):.2f}" if pairs else ""


def _behind(pairs: list[tuple[str, np.ndarray, np.ndarray]]) -> list[str]:
    """On how many the first is behind in the median, and on how many it is clearly so."""
    gaps = [
        np.median(_test().errors(name, ours)) - np.median(_test().errors(name, theirs))
        for name, ours, theirs in pairs
    ]
    counts = sum(gap > TIE for gap in gaps), sum(_test().is_behind(*pair) for pair in pairs)
    return [f"{count} of {len(pairs)}" for count in counts]


def summary() -> str:
    """The default's error over the release's, on all problems and on each kind."""
    simulations, test = frozen.simulations(), problems.part("test")
    groups = {
        f"All, with {len({run['seed'] for run in _test().runs(AUTO, BUDGET)})} seeds": [*test]
    }
    for name, own in simulations.items():
        groups.setdefault(own.kind.capitalize(), []).append(name)
    groups["With constraints"] = [name for name, own in test.items() if own.n_constraints]
    groups["With equalities"] = [name for name, own in test.items() if own.n_equalities]
    # An infeasible run has an error of 10 by convention, which must not carry the mean unseen.
    groups[f"Where {RELEASE} is always feasible at {EARLY}"] = [
        name for name in test if np.isfinite(_test().values(name, RELEASE, EARLY)).all()
    ]
    rows = []
    for label, names in groups.items():
        both = [[p for p in _pairs(AUTO, RELEASE, b) if p[0] in names] for b in (EARLY, BUDGET)]
        failed = (sum(np.isinf(pair[side]).sum() for pair in both[1]) for side in (1, 2))
        rows.append([label, len(names), *map(_ratio, both), " and ".join(map(str, failed))])
    ratios = [f"Error over {RELEASE}'s at {budget}" for budget in (EARLY, BUDGET)]
    return markdown(["Problems", "Count", *ratios, f"Infeasible runs of each at {BUDGET}"], rows)


def rivals() -> str:
    rows = [
        [rival, budget, _ratio(_pairs(rival, AUTO, budget)), *_behind(_pairs(AUTO, rival, budget))]
        for rival in RIVALS
        for budget in (EARLY, BUDGET)
    ]
    header = ["Rival", "Evaluations", "Its error over ours", "It is ahead on", "It wins clearly on"]
    return markdown(header, rows)


def statements() -> str:
    """What it does to a run to state the same problem in another way."""
    compared = {
        "`st.Fit` or text, against the value alone": (AUTO, VALUE_ALONE),
        "A function, against the value alone": (AS_FUNCTION, VALUE_ALONE),
        "A function, against `st.Fit` or text": (AS_FUNCTION, AUTO),
        "A sum as text, against `st.Fit`": (AS_TEXT, AUTO),
    }
    rows = []
    for label, methods in compared.items():
        pairs = _pairs(*methods, EARLY)
        first, second = (
            {(run["problem"], run["seed"]): run["digest"] for run in _test().runs(method, EARLY)}
            for method in methods
        )
        same = [first[key] == second[key] for key in first.keys() & second.keys()]
        rows.append([label, _ratio(pairs), *_behind(pairs), f"{sum(same)} of {len(same)}"])
    header = [f"At {EARLY} evaluations", "Ratio of errors", "Behind on", "Clearly behind on"]
    return markdown([*header, "The same run"], rows)


def each_problem() -> str:
    def ratios(name: str, ours: str, theirs: str, *budgets: int) -> list[str]:
        return [_ratio([p for p in _pairs(ours, theirs, b) if p[0] == name]) for b in budgets]

    rows = []
    for name, own in frozen.simulations().items():
        winners = [
            rival
            for rival in RIVALS
            if any(p[0] == name and _test().is_behind(*p) for p in _pairs(AUTO, rival, BUDGET))
        ]
        problem = problems.get("test", name)
        rows.append([name, own.source, own.kind, problem.dim, problem.n_constraints or ""])
        rows[-1] += ratios(name, AUTO, RELEASE, EARLY, BUDGET)
        rows[-1] += [*ratios(name, AUTO, VALUE_ALONE, EARLY), ", ".join(winners)]
    header = ["Problem", "Source", "Kind", "Variables", "Limits"]
    header += [f"Over {RELEASE} at {budget}" for budget in (EARLY, BUDGET)]
    return markdown([*header, f"Over the value alone at {EARLY}", f"Winners at {BUDGET}"], rows)


def ablation() -> str:
    """Each row is of the problems whose result it changes, as a search may not apply to all."""
    runs = plan.ablation_records()
    scores, rows = Scores(runs, AUTO), []
    for label in list(dict.fromkeys(run["method"] for run in runs))[1:]:
        pairs = (
            (n, scores.values(n, label, BUDGET), scores.values(n, AUTO, BUDGET))
            for n in scores.names
        )
        logs = np.log([scores.ratio(*pair) for pair in pairs if pair[1] != pair[2]])
        if not logs.any():
            rows.append([label, "1.00", f"0 of {len(logs)}", ""])
            continue
        p = stats.wilcoxon(logs).pvalue
        rows.append(
            [label, f"{np.exp(logs.mean()):.2f}", f"{(logs > 0).sum()} of {len(logs)}", f"{p:.2f}"]
        )
    return markdown(["Triad", "Error over the whole's", "Worse on", "p"], rows)


def still_gaining() -> str:
    """The verdict halfway through each run of 1000, against what the second half then brought."""
    counts = np.zeros((2, 2), int)
    for run in _test().runs(AUTO, BUDGET):
        marks = (outlook.SETTLED * HALF, outlook.LATELY * HALF, HALF, BUDGET)
        settled, lately, now, end = (run["best_at"][f"{mark:.0f}"] for mark in marks)
        known = [value for value in run["best_at"].values() if value < np.inf]
        if now < np.inf:
            settled = min(settled, known[0])
            says = lately == np.inf or outlook.late_share(settled, lately, now) > outlook.NOTICEABLE
            counts[int(says), int(now - end > 2 * outlook.NOTICEABLE * (settled - now))] += 1
    rows = [
        [verdict, row.sum(), f"{row[k] / max(row.sum(), 1):.0%}"]
        for k, (verdict, row) in enumerate(
            zip(("Levelled off", "Still gaining"), counts, strict=True)
        )
    ]
    return markdown(["It said", "Runs", "Right"], rows)


PAGES = ("evidence/default.md", "evidence/understanding.md")
OF_THE_TEST_PART = (summary, rivals, statements, each_problem, still_gaining)
PARTS = (*OF_THE_TEST_PART, ablation)
