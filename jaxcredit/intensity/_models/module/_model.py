"""Any equinox module as the log intensity."""

from typing import Any, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._arguments import UNCERTAIN, one_number
from jaxcredit._core._errors import InputError, counted, listing, require_choice, require_count
from jaxcredit._core._precision import require_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import INTERCEPT, Covariates, coefficient_names
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._outcomes import Timing, row_log_likelihood
from jaxcredit.intensity._model import Ability, DefaultModel
from jaxcredit.intensity._models.module._template import Template
from jaxcredit.intensity._models.module._training import train
from jaxcredit.intensity._rows import Rows


class ModuleIntensity(DefaultModel):
    """Obligors default independently, at the yearly rate λ = exp(intercept + module(z) + offset).

    z holds the covariates, standardised by their mean and standard deviation in the window. A fit trains the module
    with any optax optimiser, by default Adam, for at most `max_steps`, by default 2,000. There are no standard
    errors. Load a saved fit with `jaxcredit.load(path, like=module)`.

    Args:
        module: maps one row's z to one number. Training starts from its weights, in every window.
        covariates: columns of the panel, splines and interactions. A text column gives one input for each dummy.
        timing: "discrete" or "continuous", as in `Intensity`.
        event: "exit" models leaving for other reasons instead.
        offset: a column with a fixed coefficient of 1.
        holdout: the share of each window's obligors that is not trained on. Training stops when their
            log-likelihood no longer rises, and keeps the weights that suited them best. 0 trains for all steps.
        batch_size: rows in each step, of which a quarter have the event. Weights undo that imbalance.
        seed: for the choice of the held-out obligors and of the batches.

    Examples:
        >>> import equinox as eqx
        >>> network = eqx.nn.MLP(2, "scalar", width_size=8, depth=1, key=jax.random.key(0))
        >>> jc.ModuleIntensity(network, ["dtd", "stock_return"]).description  # 2·8 + 8 + 8 + 1 weights
        'Default intensity from a module of 33 weights, discrete timing'
    """

    _template: Any = eqx.field(static=True, default=None)
    holdout: float = eqx.field(static=True, default=0.2)
    batch_size: int = eqx.field(static=True, default=1024)
    seed: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        module: eqx.Module,
        covariates: Covariates,
        timing: Timing = "discrete",
        *,
        event: Event = "default",
        offset: str | None = None,
        holdout: float = 0.2,
        batch_size: int = 1024,
        seed: int = 0,
    ) -> None:
        require_choice("timing", timing, get_args(Timing))
        require_count("batch_size", batch_size, least=4)
        require_count("seed", seed, least=0)
        super().__init__(covariates, event=event, offset=offset)
        self._template = Template(module)
        self.timing = timing
        self.holdout = one_number("holdout", holdout, UNCERTAIN)
        self.batch_size = int(batch_size)
        self.seed = int(seed)

    @property
    def names(self) -> list[str]:
        """The intercept, the module's weights, and the mean and standard deviation of each input."""
        moments = [f"{moment}.{name}" for moment in ("mean", "sd") for name in self._module_inputs]
        return [INTERCEPT, *self._template.names, *moments]

    @property
    def module(self) -> Any:
        """The module with this model's weights."""
        return self._template.module(self._coefficients[1 : self._n_trained])

    def log_intensity(self, design: Float[ArrayLike, "*rows columns"]) -> Float[Array, "*rows"]:
        """Kernel: intercept + module(z) + offset.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.

        Returns:
            The log of each row's yearly intensity.
        """
        require_float64()
        design = jnp.asarray(design)
        size = len(self._module_inputs)
        mean, sd = jnp.asarray(self._coefficients[self._n_trained :]).reshape(2, 1, size)
        inputs = design.reshape(-1, design.shape[-1])[:, 1 : 1 + size]
        outputs = jax.vmap(self.module)((inputs - mean) / sd).reshape(design.shape[:-1])
        return self._plus_offset(self._coefficients[0] + outputs, design)

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: the probability of the event within a horizon, at constant covariates.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: in years.

        Returns:
            Each row's 1 − exp(−λ·horizon).
        """
        return -jnp.expm1(-jnp.exp(self.log_intensity(design)) * horizon)

    def row_log_likelihood(self, rows: Rows) -> Float[Array, " rows"]:
        """Kernel: the log-likelihood in the model's timing.

        Args:
            rows: the rows, as `rows(panel)` gives them.

        Returns:
            Each row's term, before its weight.
        """
        predictor = self.log_intensity(rows.design)
        return row_log_likelihood("exp", self.timing, predictor, rows.event > 0, rows.exposure)

    @property
    def description(self) -> str:
        """The model in a line, for summaries."""
        kind = (
            f"{self.event.capitalize()} intensity from a module of {counted(self._n_trained - 1, 'weight')}"
        )
        return ", ".join([kind, f"{self.timing} timing", *self._options_in_words])

    @property
    def refusals(self) -> dict[Ability, str]:
        """What the model cannot do, each with the reason. It has no standard errors or likelihood ratio."""
        found = super().refusals
        found["standard errors"] = "it is trained without a Hessian, and its weights are not identified"
        found["likelihood ratio"] = (
            "a trained module is not at a maximum of its likelihood. Compare out of sample"
        )
        return found

    @property
    def _module_inputs(self) -> list[str]:
        return coefficient_names(self._features)[1:]

    @property
    def _n_trained(self) -> int:
        return 1 + len(self._template.names)

    def _hidden_params(self, timeline: Timeline) -> int:
        # The means and standard deviations are among the coefficients, but are not estimated.
        return -2 * len(self._module_inputs)

    def _fitted_to(self, panel: Panel, known_periods: int | None = None) -> Self:
        model = super()._fitted_to(panel, known_periods)
        model._require_matching_module()
        return model

    def _require_matching_module(self) -> None:
        inputs = self._module_inputs
        module = self._template.module(self._template.initial)
        wanted = f"The module must map an array of {counted(len(inputs), 'number')} ({listing(inputs)}) to one number"
        try:
            output = jax.eval_shape(lambda values: module(values), np.zeros(len(inputs)))
        except (TypeError, ValueError) as error:
            raise InputError(f"{wanted}, but it failed on one: {error}") from error
        if getattr(output, "shape", None) not in ((), (1,)):
            raise InputError(f"{wanted}, but it gives {output}.")

    def _default_steps(self, optimizer: object) -> int:
        return 2_000

    def _window_bytes(self, panel: Panel, span: int) -> int:
        # A layer of n weights has about √n units, and a batch keeps a few values for each.
        return int(8 * (16 * self._n_trained + 64 * self.batch_size * np.sqrt(self._n_trained)))

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return train(self, panel, windows, settings)
