from importlib import metadata

import pytest
from packaging.version import Version


@pytest.fixture(autouse=True)
def interpreter_that_works_with_any_numpy(monkeypatch):
    """Before Triton 3.7, its interpreter calls int() on an array (1,), which NumPy 2.4 refuses."""
    try:
        if Version(metadata.version("triton")) >= Version("3.7"):
            return
    except metadata.PackageNotFoundError:
        return
    from triton.runtime import interpreter

    def mended(tensor, *scope):
        patch(tensor, *scope)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    patch = interpreter._patch_lang_tensor
    monkeypatch.setattr(interpreter, "_patch_lang_tensor", mended)
