"""Generalised least squares: the mean and the slopes that go with a kriged field."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shakemesh.core.arrays import Floats

SLOPE_SPREAD = 0.3  # how far a region's Vs30 exponent is thought to stray from a published one


def factorised(matrix: Floats) -> tuple[Floats, bool]:
    """Cholesky factor in place. The matrix is symmetric, so its transpose spares LAPACK a copy."""
    return cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def krige_with_slope(
    factor: tuple[Floats, bool], covariate: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Mean and slope by generalised least squares, and the dual weights of what they leave."""
    design = np.column_stack([np.ones(len(values)), covariate])
    solved = cho_solve(factor, np.column_stack([design, values]), check_finite=False)
    normal = design.T @ solved
    trend = np.linalg.solve(normal[:, :2] + np.diag([0, SLOPE_SPREAD**-2]), normal[:, 2])
    return trend, solved[:, 2] - solved[:, :2] @ trend


def refitted(
    weighted: Floats, design: Floats, prior_root: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Coefficients with a normal prior about zero: their means, by column, and covariance.

    `weighted` is the design divided by the values' covariance. `prior_root` times its transpose
    is the prior's covariance.
    """
    scaled = design @ prior_root
    solved = weighted @ prior_root
    covariance = np.linalg.inv(scaled.T @ solved + np.eye(scaled.shape[1]))
    means = prior_root @ covariance @ (solved.T @ values)
    return means.T, prior_root @ covariance @ prior_root.T


def root_of(covariance: Floats) -> Floats:
    """Times its transpose it is the covariance, which may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))
