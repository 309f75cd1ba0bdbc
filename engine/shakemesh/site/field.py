"""The site field: a Vs30 relation, plus the kriged residual of the stations about it.

Dividing by a station's own ratio but multiplying by a Vs30-only value at the cell would take out
what stations share, such as a basin, and never put it back. The field puts it back.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shakemesh.core.arrays import Floats
from shakemesh.core.covariance import fit_covariance
from shakemesh.site.terms import Terms

EXPONENT_SPREAD = 0.3  # how far a region's Vs30 exponent is thought to stray from a published one
_LEAST_NUGGET = 0.25  # of the fitted one, when the stations' own errors seem to explain it all


@dataclass(frozen=True)
class SiteField:
    """ln amplification = intercept + exponent x ln(V/Vref) + sum(weights x exp(-d / range))."""

    range_m: float
    intercept: Floats  # for each column
    exponent: Floats
    sill: Floats  # variance of the residual that neighbours share
    nugget: Floats  # and of the part that they do not
    weights: Floats  # stations x columns


def fit_field(
    xyz_m: Floats, softness: Floats, published: Floats, terms: Terms
) -> tuple[SiteField, Floats]:
    """The field, and each station's ratio shrunk towards it by how little is known of the station.

    `softness` is ln(V/Vref) as stations x columns, and zero where there is no Vs30.
    """
    present = ~np.isnan(terms.mean)
    residual = terms.mean - published * softness
    covariance = fit_covariance(xyz_m, residual - _rough_slope(softness, residual) * softness)
    correlation = covariance.correlation(xyz_m, xyz_m)
    fitted_nugget = covariance.sill * covariance.nugget_share
    noise = np.nan_to_num(terms.variance)
    nugget = fitted_nugget - noise.sum(axis=0) / present.sum(axis=0)
    nugget = np.maximum(nugget, _LEAST_NUGGET * fitted_nugget)

    trend, weights = np.zeros((2, len(nugget))), np.zeros(terms.mean.shape)
    for column, rows in enumerate(map(np.flatnonzero, present.T)):
        matrix = correlation[np.ix_(rows, rows)]
        matrix *= covariance.sill[column]
        matrix[np.diag_indices(len(rows))] += nugget[column] + noise[rows, column]
        trend[:, column], weights[rows, column] = krige_with_slope(
            factorised(matrix), softness[rows, column], residual[rows, column]
        )
    exponent = published + trend[1]
    smooth = trend[0] + exponent * softness + correlation @ weights * covariance.sill
    field = SiteField(
        covariance.range_m, trend[0], exponent, covariance.sill, nugget, weights * covariance.sill
    )
    return field, smooth + nugget * weights


def factorised(matrix: Floats) -> tuple[Floats, bool]:
    """Cholesky factor in place. The matrix is symmetric, so its transpose spares LAPACK a copy."""
    return cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def krige_with_slope(
    factor: tuple[Floats, bool], softness: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Mean and slope by generalised least squares, and the dual weights of what they leave."""
    design = np.column_stack([np.ones(len(values)), softness])
    solved = cho_solve(factor, np.column_stack([design, values]), check_finite=False)
    normal = design.T @ solved
    trend = np.linalg.solve(normal[:, :2] + np.diag([0, EXPONENT_SPREAD**-2]), normal[:, 2])
    return trend, solved[:, 2] - solved[:, :2] @ trend


def _rough_slope(softness: Floats, residual: Floats) -> Floats:
    x = np.where(np.isnan(residual), np.nan, softness)
    x = x - np.nanmean(x, axis=0)
    return np.asarray(np.nansum(x * residual, axis=0) / (np.nansum(x * x, axis=0) + 1))
