import numpy as np


def central_differences(function, at, step=1e-6):
    """The slope in each element of `at`. `step` may have one value for each."""
    at = np.asarray(at, float)
    moves = np.diag(np.broadcast_to(step, at.shape).ravel()).reshape(-1, *at.shape)
    slopes = [(function(at + move) - function(at - move)) / (2 * move.sum()) for move in moves]
    return np.reshape(slopes, at.shape + np.shape(slopes[0]))
