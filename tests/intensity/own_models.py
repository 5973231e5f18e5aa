"""Models written as a user would write them. Two come straight from the manual."""

import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcredit as jc

PAGE = (Path(__file__).parents[2] / "docs" / "own_model.md").read_text("utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def from_the_manual(name):
    (source,) = (
        ast.unparse(node)
        for block in BLOCKS
        for node in ast.parse(block).body
        if isinstance(node, ast.ClassDef) and node.name == name
    )
    namespace = {"jax": jax, "jnp": jnp, "jc": jc, "__name__": __name__}
    exec(source, namespace)
    return namespace[name]


Logit, Aftershock = from_the_manual("Logit"), from_the_manual("Aftershock")


class Storms(jc.DefaultModel):
    """One period in four is stormy for all obligors. It has weighted cases, and no state."""

    @property
    def names(self):
        return [*super().names, "storm"]

    def start(self, rows):
        return super().start(rows).at[-1].set(1.0)

    def cases(self, design, horizon):
        calm = self.linear_predictor(design)
        pds = -jnp.expm1(-jnp.exp(jnp.stack([calm, calm + self.coefficients[-1]])) * horizon)
        return jc.Prediction(pds, jnp.array([0.75, 0.25]))

    def probability(self, design, horizon):
        return self.cases(design, horizon).probability

    def prediction(self, state, rows):
        return self.cases(rows.design, rows.period_length)

    def period_log_likelihood(self, state, rows):
        pds, weights, *_ = self.prediction(state, rows)
        terms = jnp.where(rows.event[None] > 0, jnp.log(pds), jnp.log1p(-pds))
        return jax.nn.logsumexp(terms @ rows.weight, b=weights), state

    def null(self):
        return jc.Intensity(self.covariates)
