import shutil
from pathlib import Path

import saea_kernels
from support.platforms import posix, python


def test_a_generic_numba_target_has_one_vector_width_on_every_host(tmp_path):
    """Such hosts share cache entries. Two widths give a segfault, or wrong fits in silence."""
    code = """
        import os
        from numba.core import codegen
        codegen.get_host_cpu_features = lambda: os.environ["HOST_FEATURES"]
        from saea_kernels.cpu import lanes
        print(lanes.BYTES)
    """
    old, new = (
        python(code, tmp_path, NUMBA_CPU_NAME="generic", HOST_FEATURES=features)
        for features in ("+avx2", "+avx2,+avx512f")
    )
    assert old == new


def test_an_upgrade_of_one_kernel_file_recompiles_those_that_use_it(tmp_path):
    """Numba 0.68 stamps an entry with the hash of the function's own file, and no other."""
    package, skip = tmp_path / "saea_kernels", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(saea_kernels.__file__).parent, package, ignore=skip)
    code = """
        from saea_kernels.cpu.cholesky import panel_top
        print(panel_top(64) == panel_top.py_func(64))
    """
    env = {"NUMBA_CACHE_DIR": tmp_path / "cache", "PYTHONPATH": tmp_path}
    assert python(code, tmp_path, **env) == ["True"]
    with (package / "cpu" / "lanes.py").open("a") as file:
        file.write("BYTES *= 2\n")
    for source in package.rglob("*.py"):
        source.touch()  # as an installer would
    assert python(code, tmp_path, **env) == ["True"]


@posix
def test_a_kernel_cache_that_cannot_be_saved_does_not_end_the_run(tmp_path):
    """As on a full home quota: the folder can be made, but the files cannot be written."""
    code = """
        import resource
        from saea_kernels.cpu import lanes
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))
        print(lanes.round_up(5, 4))
    """
    assert python(code, tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache") == ["8"]
