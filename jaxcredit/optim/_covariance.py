"""Covariance matrices of maximum-likelihood estimates."""

import numpy as np
from jaxtyping import ArrayLike, Float


def inverse_information(
    hessian: Float[ArrayLike, "*batch params params"],
) -> Float[np.ndarray, "*batch params params"]:
    """Invert Hessians of a negative log-likelihood. One that is not positive definite gives NaN."""
    hessian = np.asarray(hessian)
    diagonal = np.diagonal(hessian, axis1=-2, axis2=-1)
    valid = np.asarray(np.isfinite(hessian).all((-2, -1)) & (diagonal > 0).all(-1))[..., None, None]
    identity = np.eye(hessian.shape[-1])
    hessian = np.where(valid, hessian, identity)
    # Equilibrating keeps small curvatures accurate beside large ones.
    root = np.sqrt(np.diagonal(hessian, axis1=-2, axis2=-1))
    scale = root[..., :, None] * root[..., None, :]
    valid = valid & (np.linalg.eigvalsh(hessian / scale)[..., :1, None] > 1e-15)
    return np.where(valid, np.linalg.inv(np.where(valid, hessian / scale, identity)) / scale, np.nan)


def transformed(
    jacobian: Float[np.ndarray, "*#batch new old"], covariance: Float[np.ndarray, "*#batch old old"]
) -> Float[np.ndarray, "*batch new new"]:
    """J·C·Jᵀ: the delta method, and also the sandwich with J the inverse information."""
    return jacobian @ covariance @ np.swapaxes(jacobian, -2, -1)


def standard_errors(
    covariance: Float[np.ndarray, "*batch params params"],
) -> Float[np.ndarray, "*batch params"]:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))
