"""Small portfolios, and their outcomes by brute force."""

import itertools

import numpy as np

from jaxcredit.portfolio import ShockLayer


def portfolio(obligors=7, seed=0, batch=(), scale=0.5):
    """Own PDs, a common layer, and a group layer of which one group has no members."""
    random = np.random.default_rng(seed)
    own, common, group = random.uniform(0, scale, (3, *batch, obligors))
    codes = random.choice([0, 1, 3], (*batch, obligors))
    arrivals = random.uniform(0, 0.6, (*batch, 5))
    return own, ShockLayer(arrivals[..., 0], common), ShockLayer(arrivals[..., 1:], group, codes)


def shock_states(pds, common, group):
    """The probability of each combination of shocks, with the PDs that hold in it."""
    shocks = [] if common is None else [(common.probability, common.impact)]
    if group is not None:
        shocks += [(q, group.impact * (group.group == code)) for code, q in enumerate(group.probability)]
    for arrived in itertools.product([False, True], repeat=len(shocks)):
        weight, survival = 1.0, 1 - pds
        for came, (probability, impact) in zip(arrived, shocks, strict=True):
            weight *= probability if came else 1 - probability
            survival = survival * (1 - came * impact)
        yield weight, 1 - survival


def outcomes(pds, common=None, group=None):
    """Every set of defaulters, as rows of 0 and 1, and its probability."""
    defaults = np.array(list(itertools.product([0, 1], repeat=len(pds))))
    states = shock_states(pds, common, group)
    return defaults, sum(weight * np.where(defaults, p, 1 - p).prod(1) for weight, p in states)
