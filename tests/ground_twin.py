"""The ground methods by other routes, sharing no code with the package."""

import numpy as np
from scipy.integrate import quad

SOFT = [(4, 110, 1.6, 15), (14, 140, 1.6, 15), (12, 220, 1.8, 10), (np.inf, 400, 2.0, np.inf)]
DEEP = [(10, 150, 1.7, 12), (25, 280, 1.8, 9), (80, 600, 2.0, 100), (np.inf, 1200, 2.2, 100)]


def transfer(layers, f):
    """Up- and down-going amplitudes, where the package carries motion and stress."""
    speeds = [vs * np.sqrt(1 + 1j / q) for _, vs, _, q in layers[:-1]] + [layers[-1][1]]
    up = down = np.ones(np.shape(f), complex)
    for m, (thickness, _, density, _) in enumerate(layers[:-1]):
        contrast = density * speeds[m] / (layers[m + 1][2] * speeds[m + 1])
        phase = np.exp(2j * np.pi * f * thickness / speeds[m])
        up, down = (
            (up * (1 + contrast) * phase + down * (1 - contrast) / phase) / 2,
            (up * (1 - contrast) * phase + down * (1 + contrast) / phase) / 2,
        )
    return 2 / up


def integral(function, high=np.inf):
    edges = [0, *(edge for edge in np.geomspace(0.01, 100, 41) if edge < high), high]
    return sum(quad(function, a, b, limit=200)[0] for a, b in zip(edges, edges[1:], strict=False))  # noqa: RUF007


def ratio(gain_squared, filtered, high=np.inf):
    surface = integral(lambda f: gain_squared(f) * filtered(f) ** 2, high)
    return np.sqrt(surface / integral(lambda f: filtered(f) ** 2, high))


def source(f, corner_hz, fmax_hz=6):
    return f**2 / (corner_hz**2 + f**2) / np.sqrt(1 + (f / fmax_hz) ** 2)


def log_rows(station, layers, **more):
    parts = ("thickness", "vs", "density", "q")
    return [{"station": station, **more, **dict(zip(parts, row, strict=True))} for row in layers]
