"""The protocol of a default model. All that fits, forecasts or judges a model goes through it."""

from abc import abstractmethod
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxcredit._core._arguments import NOT_NEGATIVE, within
from jaxcredit._core._compiling import QUICK_TO_COMPILE, tuned_jit
from jaxcredit._core._errors import InputError, require_choice
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import EVENT_CODES, Event
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.data._panels._terms import Covariates, terms_of
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._generic import estimate, filtered
from jaxcredit.intensity._engine._outcomes import Outcomes
from jaxcredit.intensity._exhibits import Exhibits
from jaxcredit.intensity._parameters import Parametrised
from jaxcredit.intensity._prediction import Prediction, drawn_from
from jaxcredit.intensity._rows import Rows, by_period, plain_rows, with_events
from jaxcredit.portfolio._layers import ShockLayer

Ability = Literal[
    "standard errors",
    "errors by obligor",
    "likelihood ratio",
    "bootstrap",
    "time rescaling",
    "long horizons",
]
State = PyTree

_KERNELS = ("linear_predictor", "intensity", "probability", "row_log_likelihood", "period_log_likelihood")


class DefaultModel(Parametrised):
    """The base class of every model of which rows end in an event, and of your own.

    A model whose rows are independent states only `probability`. One that ties them together also states
    `period_log_likelihood` and `prediction`, and, if periods depend on earlier ones, `initial_state`. It then works
    in every fit, test, forecast and gradient. The manual's "Write your own model" has examples.

    Args:
        covariates: columns of the panel, splines and interactions.
        event: "default", or "exit" for a model of leaving for other reasons.
        offset: a column that `linear_predictor` adds with a coefficient of 1.
        ridge: subtracts ridge/2 · Σ (βⱼ · sdⱼ)² from the log-likelihood, with each column's standard deviation
            taken over the rows fitted.

    Attributes:
        coefficients: the parameters in the order of `names`, or None before a fit. It is the model's only array.
        timing: "discrete", or "continuous" where exposure ends on the event's date.
        baseline: the calendar pattern within periods, if there is one.

    Examples:
        >>> class Logit(jc.DefaultModel):
        ...     def probability(self, design, horizon):
        ...         return jax.nn.sigmoid(self.linear_predictor(design))
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
        >>> jc.fit(Logit(), jc.Panel.from_counts(counts)).params.round(3).to_dict()  # log(40 / 1960)
        {'intercept': -3.892}
    """

    def __init__(
        self,
        covariates: Covariates = (),
        *,
        event: Event = "default",
        offset: str | None = None,
        ridge: float = 0.0,
    ) -> None:
        require_choice("event", event, EVENT_CODES)
        if not isinstance(offset, str | None):
            raise InputError(f"offset is the name of one column, not {offset!r}.")
        self.coefficients = None
        self._encoding = terms_of(covariates)
        self.event = event
        self.offset = offset
        self.ridge = float(within("ridge", ridge, NOT_NEGATIVE))
        self.timing = "discrete"
        self.baseline = None

    def __check_init__(self) -> None:
        if self._states("period_log_likelihood") != self._states("prediction"):
            raise InputError(
                f"{type(self).__name__} must state both period_log_likelihood and prediction, or neither. "
                "Otherwise it would be fitted with one dependence between obligors and forecast with another."
            )

    # What every model states.

    @abstractmethod
    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: the probability of the event within one period, knowing only the covariates.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: the length of the period, in years.

        Returns:
            Each row's probability.
        """

    def start(self, rows: Rows) -> Float[Array, " params"]:
        """Kernel: where a fit begins.

        Args:
            rows: those of the window being fitted.

        Returns:
            A value for each of `names`. By default the intercept is the log of the mean rate, and the others are 0.
        """
        rate = jnp.maximum(rows.weight @ rows.event, 0.5) / (rows.weight @ rows.exposure)
        if self.offset is not None:
            offset = rows.design[:, -1]
            rate /= jnp.exp(jnp.average(offset, weights=rows.weight))
        return jnp.where(np.array(self.names) == "intercept", jnp.log(rate), 0.0)

    def row_log_likelihood(self, rows: Rows) -> Float[Array, " rows"]:
        """Kernel: the log-likelihood of rows that are independent. By default it follows from `probability`.

        Args:
            rows: the rows, as `rows(panel)` gives them.

        Returns:
            Each row's term, before its weight.
        """
        probability = self.probability(rows.design, rows.period_length)
        happened = rows.event > 0
        # Each branch gets a harmless value where the other applies, or it would spoil the gradient.
        event = jnp.log(jnp.where(happened, probability, 1.0))
        return event + jnp.log1p(-jnp.where(happened, 0.0, probability))

    # What a model states if it ties obligors or periods together.

    def initial_state(self) -> State:
        """Kernel: what is known before the first period.

        Returns:
            A pytree of floats, or None for a model whose periods do not depend on earlier ones.
        """
        return None

    def period_log_likelihood(self, state: State, rows: Rows) -> tuple[Float[Array, ""], State]:
        """Kernel: the log-likelihood of one period, given the state.

        Each row must count by its `weight`: a period is filled up with rows of weight 0, and may hold no others.

        Args:
            state: what earlier periods left known, in the form of `initial_state`.
            rows: one period's rows.

        Returns:
            The log-likelihood, and the next period's state.
        """
        return rows.sum_by_period(self.row_log_likelihood(rows)).sum(), state

    def prediction(self, state: State, rows: Rows) -> Prediction:
        """Kernel: what to expect of one period's rows given the state. It must not read their events.

        Args:
            state: what earlier periods left known, in the form of `initial_state`.
            rows: one period's rows.

        Returns:
            Weighted cases, with each row's probability in each. By default one case, from `probability`.
        """
        return Prediction(self.probability(rows.design, rows.period_length)[None])

    def draw(self, state: State, rows: Rows, random: np.random.Generator) -> Bool[np.ndarray, " rows"]:
        """Simulate one period. By default it is a draw from `prediction`.

        Args:
            state: what earlier periods left known, in the form of `initial_state`.
            rows: one period's rows.
            random: the source of random numbers.

        Returns:
            Whether each row has the event.
        """
        return drawn_from(predicted(self, state, rows), random)

    def state_path(self, state: State, normals: Float[Array, " periods"]) -> State:
        """Kernel: draw a state for each period ahead, given which the periods are independent.

        Forecasts of several periods need it of a model with a state. It must be smooth in the parameters.

        Args:
            state: that of the first period ahead.
            normals: a standard normal number for each period.

        Returns:
            The states, stacked on a first axis of periods.
        """
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(normals), *jnp.shape(leaf))), state)

    # What any model may add.

    def null(self) -> "DefaultModel | None":
        """The simpler model that `bootstrap_likelihood_ratio` tests this one against.

        Returns:
            That model, or by default None.
        """
        return None

    def exhibits(self, fit: Any, panel: Panel) -> Exhibits:
        """What a study's report shows of this model, beyond what it shows of every model.

        Args:
            fit: the model's `Fit`.
            panel: the panel that was fitted.

        Returns:
            Sentences and curves. By default there are none.
        """
        return Exhibits()

    @property
    def description(self) -> str:
        """The model in a line, for summaries."""
        return ", ".join([type(self).__name__, *self._options_in_words])

    @property
    def refusals(self) -> dict[Ability, str]:
        """What the model cannot do, each with the reason as the end of a sentence. Extend it to state more."""
        found: dict[Ability, str] = {}
        if not self.has_independent_rows:
            found["errors by obligor"] = 'it ties the obligors of a period together. Use cov="period"'
            found["likelihood ratio"] = "the ratio is not χ² for it, so use bootstrap_likelihood_ratio"
            found["time rescaling"] = "its obligors do not default independently"
        if self.event != "default":
            found["time rescaling"] = "it models other exits, not defaults"
        if not self._states("null"):
            found["bootstrap"] = "it states no null model to be tested against"
        if self.has_state and not self._states("state_path"):
            found["long horizons"] = "it has a state but no state_path, so it forecasts one period at a time"
        return found

    # What follows for every model.

    @property
    def has_independent_rows(self) -> bool:
        """Whether the log-likelihood is a sum over rows."""
        return not self._states("period_log_likelihood")

    @property
    def has_state(self) -> bool:
        """Whether a period depends on what happened in earlier ones."""
        return self._states("initial_state")

    def rows(self, panel: Panel) -> Rows:
        """Turn a panel into a pytree of arrays, for `jaxcredit.log_likelihood`.

        Args:
            panel: rows with the model's covariates, and their events.

        Returns:
            The rows as this model sees them.
        """
        require_panel(panel)
        self._require_usable(panel)
        outcomes = self._outcomes(panel)
        rows = with_events(plain_rows(panel, self.design(panel)), outcomes.happened)
        weights = outcomes.baseline.weights.to_numpy()
        dated = outcomes.eventful[outcomes.happened[outcomes.eventful]]
        rates = weights[outcomes.segment] * outcomes.total.sum(1) / (outcomes.total @ weights)
        rows.log_baseline[dated] = np.log(rates[outcomes.happened[outcomes.eventful]])
        return rows.replace(exposure=outcomes.exposure(weights))

    def layers(
        self,
        design: Float[ArrayLike, "rows columns"],
        horizon: Float[ArrayLike, ""],
        group: Int[ArrayLike, " rows"] | None = None,
        n_groups: int | None = None,
    ) -> tuple[Float[Array, " rows"], ShockLayer | None, ShockLayer | None]:
        """Kernel: one period's rows, as the kernels of `jaxcredit.portfolio` take them.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: the period's length in years.
            group: each row's group, counted from 0, for a model with a group layer.
            n_groups: how many groups there are. It is needed only when `group` is traced.

        Returns:
            Each row's own PD, the common layer and the group layer. A layer that the model lacks is None.

        Raises:
            InputError: for a model that predicts several cases, such as a frailty model. Use `prediction`.
        """
        if not self.has_independent_rows:
            raise InputError("This model's obligors depend on each other. Get its cases from `prediction`.")
        return self.probability(design, horizon), None, None

    def _require_own_estimator(self) -> None:
        """A built-in model's fast estimator does not call the kernels that a subclass may have replaced."""
        kind = type(self)
        fast = next(base for base in kind.__mro__ if "_estimate" in vars(base))
        changed = [name for name in _KERNELS if getattr(kind, name, None) is not getattr(fast, name, None)]
        if changed and fast is not DefaultModel:
            raise InputError(
                f"{kind.__name__} changes {changed[0]}, which the estimator of {fast.__name__} would not see. "
                "Subclass jaxcredit.DefaultModel instead."
            )

    def _states(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(DefaultModel, method)

    def _require(self, ability: Ability, lead: str) -> None:
        if reason := self.refusals.get(ability):
            raise InputError(f"{lead}: {reason}.")

    @property
    def _options_in_words(self) -> list[str]:
        offset = [] if self.offset is None else [f"offset {self.offset!r}"]
        return offset + ([f"ridge {self.ridge:g}"] if self.ridge else [])

    @property
    def _form(self) -> tuple:
        """What two models must share for one to be nested in the other, beside their terms."""
        return type(self), self.timing, self.event

    def _outcomes(self, panel: Panel) -> Outcomes:
        return Outcomes.of(panel, EVENT_CODES[self.event], self.timing, self.baseline)

    # The package's own models override what follows, for speed or to show more. Tests hold each fast
    # override to the generic path.

    def _require_usable(self, panel: Panel) -> None:
        """Refuse a panel that breaks an assumption of the model."""

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return estimate(self, panel, windows, settings)

    def _default_steps(self, optimizer: object) -> int:
        return 200 if optimizer is None else 10_000

    def _window_bytes(self, panel: Panel, span: int) -> int:
        """Roughly the working memory of a window of `span` periods: a few copies of its sums by period."""
        return 8 * 4 * span * (len(self.names) + 2) ** 2

    def _holding(self, estimates: Estimates, window: int) -> Self:
        return self._replace(coefficients=estimates.params[window])

    @property
    def _held_params(self) -> list[str]:
        """The parameters that a fit leaves at their `start`."""
        return []

    def _clipped(self, coefficients: Float[Any, "*draws params"]) -> Float[Any, "*draws params"]:
        """The nearest coefficients that the model allows, for draws around an estimate."""
        return coefficients

    def _interval(self, estimate: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Its lower and upper ends, which stay within what the model allows."""
        return np.asarray(self._clipped(np.stack([estimate - margin, estimate + margin])))

    def _cautions(self, periods: int) -> list[str]:
        """What a reader must know of estimates from so many periods, in sentences."""
        return []

    def _hidden_params(self, timeline: Timeline) -> int:
        """How many estimated parameters are not among the coefficients."""
        return 0

    def _period_terms(self, rows: Rows) -> Float[Array, " periods"]:
        """Kernel: each period's log-likelihood, given the periods before it."""
        if self.has_independent_rows:
            return rows.sum_by_period(self.row_log_likelihood(rows))
        return filtered(self, by_period(rows))[0]

    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"] | None:
        """Each row's intensity under its own set of parameters, if there is a faster way than `prediction`."""
        return None

    def _draw_all(
        self, panel: Panel, random: np.random.Generator
    ) -> tuple[Bool[np.ndarray, " rows"], Float[np.ndarray, " rows"]] | None:
        """Every row's event, with the intensity that dates it, if there is a faster way than `draw`."""
        return None

    def _bootstrap_ratios(
        self, panel: Panel, null_fit: Any, replications: int, seed: int
    ) -> Float[np.ndarray, " replications+1"] | None:
        """The likelihood ratio of the data and of each simulated history, if there is a faster way than two fits."""
        return None

    def _quick_estimator(self, fit: Any, panel: Panel) -> Any:
        """A `QuickEstimator` near this model's `fit`, if the model ties obligors together and has one."""
        return None

    def _lasting_factors(
        self, fit: Any, panel: Panel, paths: int, random: np.random.Generator
    ) -> Float[np.ndarray, "periods paths"] | None:
        """Draws of the factor on all hazards, with a mean of 1, if the model has one that can outlast a period."""
        return None

    def _hazard(self, design: Float[ArrayLike, "*rows columns"], horizon: float) -> Float[Array, "*rows"]:
        """Kernel: −log(1 − `probability`)."""
        return -jnp.log1p(-jnp.minimum(self.probability(design, horizon), 1 - 1e-16))

    @property
    def _has_one_index(self) -> bool:
        """Whether rows are independent, and covariates and coefficients enter only through `linear_predictor`."""
        return False

    def _sharpened(self, state: State, rows: Rows, seen: float = 0) -> Self:
        """A copy whose `prediction` has cases enough for the count of these rows' events, and for one `seen`."""
        return self

    def _state_levers(self, state: State) -> dict[str, tuple[float, float]]:
        """The name, value and standard deviation of each part of the state that figures have a slope in."""
        return {}

    def _moved_state(self, state: State, moves: Float[Array, " levers"]) -> State:
        return state

    def _nudged_state(self, state: State, change: State) -> State:
        """The state after a change that is known to first order."""
        return jax.tree.map(jnp.add, state, change)

    @property
    def _ties_obligors(self) -> bool:
        """Whether obligors can default together."""
        return not self.has_independent_rows

    @property
    def _shock_layers(self) -> dict[str, list[str]]:
        """The layers of shocks, each with the covariates of its arrival."""
        return {}

    def _shock_probabilities(self, applied: Any, prior: bool) -> pd.DataFrame:
        raise InputError(
            "This model has no shocks. Those belong to a HierarchicalIntensity with a common or group layer."
        )

    def _frailty(self, applied: Any) -> pd.DataFrame:
        raise InputError("This model has no frailty. That belongs to a FrailtyIntensity.")


@tuned_jit(QUICK_TO_COMPILE)
def predicted(model: DefaultModel, state: State, rows: Rows) -> Prediction:
    return model.prediction(state, rows)


@tuned_jit(QUICK_TO_COMPILE)
def next_state(model: DefaultModel, state: State, rows: Rows) -> State:
    return model.period_log_likelihood(state, rows)[1]


def require_model(model: object) -> None:
    if not isinstance(model, DefaultModel):
        raise InputError(f"Expected a model such as Intensity([...]), not a {type(model).__name__}.")
