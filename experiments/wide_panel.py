"""A simulated panel for a model of 35 coefficients, 18 of them dummies."""

import numpy as np

import jaxcredit as jc
from experiments.size import sized

_EXTRA_RATIOS = [f"ratio_{number}" for number in range(8)]
COVARIATES = [*jc.simulated_truth().covariates, *_EXTRA_RATIOS, "industry", "region"]


def wide_panel() -> jc.Panel:
    """About 540,000 rows in 180 months, with enough defaults for every category to have some in every window."""
    truth = jc.simulated_truth()
    truth = truth.with_params({"intercept": truth.params["intercept"] + 1.5})
    frame = jc.simulate_panel(truth, obligors=sized(4_400, 1_000), periods=sized(180, 84), seed=0).to_frame()
    random = np.random.default_rng(0)
    obligor = frame["obligor"].factorize()[0]
    for name in _EXTRA_RATIOS:
        frame[name] = 0.2 * frame["dtd"] + random.normal(size=len(frame))
    for name in ("industry", "region"):
        frame[name] = random.choice(list("abcdefghij"), obligor.max() + 1)[obligor]
    return jc.Panel.from_frame(frame, event_date="event_date")
