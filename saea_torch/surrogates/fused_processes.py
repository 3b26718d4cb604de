"""`Processes` on the fused kernels, where the device has them, and otherwise in torch.

The default keeps to torch, so that its first run compiles nothing.
"""

from torch import Tensor

import saea_kernels
from saea_torch._device import CACHE_BYTES, in_chunks
from saea_torch.surrogates.process import Processes, polynomials, with_gradient
from saea_torch.surrogates.queries import is_differentiated

_MOST_OUTPUTS = 16  # beyond this, products of matrices serve them better


def gradient(logs: Tensor, terms: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """(b, d + 4), of the outputs' mean deviance."""
    if y.shape[2] <= _MOST_OUTPUTS and (found := saea_kernels.deviance(logs, terms, y, mask)):
        return found[1]
    size = 64 * terms.shape[1] * sum(terms.shape[1:])
    data = logs, terms, y, mask
    return in_chunks(
        lambda *own: with_gradient(*own)[1:], *data, bytes_each=size, on_cpu=CACHE_BYTES
    )[0]


def predict(processes: Processes, x: Tensor) -> tuple[Tensor, Tensor]:
    """As `Processes.predict`. A query that may be derived stays in torch."""
    is_plain = type(x) is Tensor and not is_differentiated(x)
    if is_plain and processes.whitened.shape[2] <= _MOST_OUTPUTS:
        found = saea_kernels.posterior(*processes[:5], polynomials(x))
        if found is not None:
            return found[0], found[1].unsqueeze(2) * processes.scale
    return processes.predict(x)
