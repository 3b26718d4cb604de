"""Kill a run at 20 random moments and resume it each time: kill_and_resume.py FOLDER METHOD...

It runs as a script, so that it can fork from one warm process that has no threads.
"""

import os
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import saea_torch as st
from support.methods import bowl, run

KILLS, BUDGET = 20, 110


def killed_run(method, path, rng, **options):
    """Returns the points whose evaluation began, in order."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:

        def announcing(x):
            os.write(writer, x.tobytes())
            time.sleep(0.004)
            return bowl(x)

        run(method, announcing, max_evals=BUDGET, checkpoint=path, **options)
        os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        begun = pipe.read(24 * int(rng.integers(5)))
        time.sleep(rng.uniform(0, 0.008))
        os.kill(child, signal.SIGKILL)
        begun += pipe.read()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    return [tuple(x) for x in np.frombuffer(begun).reshape(-1, 3)]


def check(method, path):
    unbroken, rng, saved = run(method, max_evals=BUDGET), np.random.default_rng(0), Counter()
    for _ in range(KILLS):
        begun = killed_run(method, path, rng)
        assert not saved.keys() & begun, "a finished evaluation was paid for twice"
        if begun:
            saved = Counter(map(tuple, st.load(path).history.x))
            assert saved.keys() >= set(begun[:-1]), "a finished evaluation was lost"
    resumed = run(method, max_evals=BUDGET, checkpoint=path)
    assert len(saved) > KILLS
    np.testing.assert_array_equal(resumed.history.x, unbroken.history.x)
    np.testing.assert_array_equal(resumed.history.y, unbroken.history.y)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[2:]:
        check(name, Path(sys.argv[1], f"{name}.db"))
        print(name, flush=True)
