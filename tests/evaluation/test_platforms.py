import pytest

from support.platforms import posix, python


@posix
@pytest.mark.parametrize("cause", ["daemon", "too many open files"])
def test_a_worker_that_cannot_start_leaves_the_callers_other_children_alive(cause, tmp_path):
    """An unstarted process has the pid None, and psutil.Process(None) is the caller itself."""
    code = f"""
        import multiprocessing, resource, subprocess, time
        import saea_torch as st

        def job():
            bystander, error = subprocess.Popen(["sleep", "30"]), None
            if {cause != "daemon"}:
                hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
                resource.setrlimit(resource.RLIMIT_NOFILE, (12, hard))
            try:
                st.minimize(lambda x: x.sum(), [(0, 1)] * 3, max_evals=4, timeout=60)
            except Exception as caught:
                error = caught
            time.sleep(0.2)
            print(bystander.poll(), "NoneType" in str(error), flush=True)
            bystander.kill()

        context = multiprocessing.get_context("fork")
        process = context.Process(target=job, daemon={cause == "daemon"})
        process.start()
        process.join()
    """
    assert python(code, tmp_path) == ["None", "False"]


@posix
def test_minimize_works_in_a_child_forked_after_minimize(tmp_path):
    """GNU OpenMP's pool does not survive a fork, and the device probe starts that pool."""
    code = """
        import multiprocessing
        import saea_torch as st

        def run():
            st.minimize(lambda x: (x**2).sum(), [(-1, 2)] * 3, max_evals=5, device="cpu")

        run()
        child = multiprocessing.get_context("fork").Process(target=run)
        child.start()
        child.join(5)
        print(child.exitcode)
        child.kill()
    """
    assert python(code, tmp_path, OMP_NUM_THREADS=2, MKL_NUM_THREADS=2) == ["0"]
