"""Coefficient shapes and the regressors that the Monte Carlo studies share."""

import numpy as np
import pandas as pd


def spike(z):
    """Hart's curve, the first coefficient in both of the paper's designs."""
    return 1 + (24 * z) ** 3 * np.exp(-24 * z)


def bell(centre, sharpness):
    return lambda z: 1 + np.exp(-sharpness * (z - centre) ** 2)


SHAPES = {
    "paper1": [spike],
    "paper2": [spike, lambda z: z + np.sin(z)],
    "sine": [lambda z: np.sin(np.pi * z)],
    "bump": [bell(1, 16)],
    "narrow": [bell(1.3, 100)],
    "logistic": [lambda z: 1 / (1 + np.exp(-12 * (z - 0.8)))],
    "line": [lambda z: 1 + z / 2],
    "parabola": [lambda z: (z - 0.8) ** 2],
    "waves": [lambda z: np.sin(3 * np.pi * z) / 2],
    "chirp": [lambda z: np.sin(2.5 * z**2)],
    "kink": [lambda z: np.abs(z - 1.2)],
    "twin": [lambda z: bell(0.5, 10)(z) + bell(1.5, 80)(z)],
    "root": [np.sqrt],
    "skewed": [lambda z: np.log(0.1 + z)],
    "normal": [lambda z: np.sin(np.pi * z), bell(1, 16)],
}

# Maps from uniform z on (0, 2) to the index of the designs that are not uniform.
INDEXES = {
    "skewed": lambda z: -np.log(1 - z / 2),
    "normal": lambda z: 1 + 0.25 * np.log(z / (2 - z)),
}


def draw(name, n, seed, noise=lambda data: 0.5):
    """One sample of a design; columns b1, b2 hold the true coefficients."""
    rng = np.random.default_rng([seed, n])
    z, *v = rng.uniform(0, 2, (5, n))
    z = INDEXES[name](z) if name in INDEXES else z
    data = pd.DataFrame({"z": z, "w": v[0] + 2 * v[2], "x1": v[1] + v[2], "x2": v[3] + v[2] / 2})
    y = 1 + 0.5 * data["w"] + rng.normal(size=n) * noise(data)
    for number, shape in enumerate(SHAPES[name], 1):
        data[f"b{number}"] = shape(z)
        y += data[f"x{number}"] * shape(z)
    return data.assign(y=y)


def formula(name, options=""):
    slopes = " + ".join(f"x{j + 1}" for j in range(len(SHAPES[name])))
    return f"y ~ w + vc(0 + {slopes}, by=z{options})"
