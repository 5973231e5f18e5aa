import numpy as np

from jaxcredit.optim._shortlist import shortlist


def test_the_best_distinct_starts_come_first_and_repeats_only_pad():
    score = np.array([[1.0, 5.0, 4.95, 3.0], [2.0, -np.inf, 2.0, -np.inf]])
    order, wanted = shortlist(score, places=3, least_gap=0.1)
    assert order.tolist() == [[1, 3, 0], [0, 1, 2]]
    assert wanted.tolist() == [[True, True, True], [True, True, False]]
