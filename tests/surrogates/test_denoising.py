import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from saea_torch.surrogates.denoising import denoise


def likeliest_posterior(x, y):
    """By dense algebra and SciPy's density, over the same grid."""
    squares, centred, fits = cdist(x, x, "sqeuclidean"), y - y.mean(), []
    median = np.quantile(squares, 0.5, method="lower")
    for length in (0.5, 2):
        kernel = np.exp(-squares / (2 * length**2 * median)) + 1
        for noise in np.logspace(-6, 3, 19):
            noisy = kernel + noise * np.eye(len(x))
            scale = centred @ np.linalg.solve(noisy, centred) / len(x)
            gain = np.linalg.solve(noisy, kernel).T
            deviation = np.sqrt(scale * (kernel - gain @ kernel).diagonal())
            density = multivariate_normal(cov=scale * noisy).logpdf(centred)
            fits.append((density, y.mean() + gain @ centred, deviation))
    return max(fits, key=lambda fit: fit[0])[1:]


def test_each_output_gets_the_posterior_of_its_likeliest_settings():
    rng = np.random.default_rng(0)
    x = rng.random((40, 2))
    x[30:] = x[:10]
    truth = np.column_stack([np.sin(6 * x[:, 0]), x.sum(1)])
    y = truth + [0.05, 0.3] * rng.normal(size=truth.shape)
    mean, deviation = (t.numpy() for t in denoise(torch.from_numpy(x), torch.from_numpy(y)))
    for k in range(2):
        expected = likeliest_posterior(x, y[:, k])
        np.testing.assert_allclose((mean[:, k], deviation[:, k]), expected, rtol=1e-6, atol=1e-8)
    assert ((mean - truth).std(0) < (y - truth).std(0)).all()
