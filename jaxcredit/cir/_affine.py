"""Default intensities that are linear in independent square-root factors (Yu, 2005)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcredit._core._arguments import FINITE, NOT_NEGATIVE, POSITIVE, UNCERTAIN, possible
from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.cir._adjustment import best_adjustment
from jaxcredit.cir._default_times import DefaultTimes, default_times
from jaxcredit.cir._process import CIR
from jaxcredit.cir._terms import Factors, Terms, hazard, joint_hazard, pair_correlation
from jaxcredit.optim._status import statuses


class AffineIntensity(eqx.Module):
    """Yu's model of correlated intensities, λᵢ(t) = αᵢ + Σₖ βᵢₖ Fₖ(t) + Gᵢ(t) − aᵢ/(t + bᵢ).

    F and G are independent square-root factors, and defaults are independent given them. A row of `loadings` is an
    obligor, or a class of like obligors. The other arguments have a value for each row (or common factor), or one
    for all. The methods are kernels, and their results lead with the shape of `horizon`.

    Attributes:
        common: the factors F.
        loadings: β, of any sign.
        specific: the obligors' own factors G. By default there are none.
        constant: α, per year.
        a: the size of the adjustment, which takes liquidity and tax premia out of an intensity fitted to spreads.
        b: the years over which the adjustment falls to half.
        common_start: where the common factors start. None stands for their long-run means.
        specific_start: where the obligors' own factors start, likewise.
        centred: whether each F enters as its distance from its long-run mean.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> factor = jc.cir.CIR(0.5, 0.005, 0.05)
        >>> model = jc.cir.AffineIntensity(factor, loadings=[[1.0], [1.0]], specific=factor)
        >>> model = model.with_default_probability(0.01, horizon=10)
        >>> print(f"{model.default_probability(10)[0]:.2%}, correlation {model.default_correlation(10)[0, 1]:.2%}")
        1.00%, correlation 3.41%
    """

    common: CIR
    loadings: Float[Array, "obligors factors"]
    specific: CIR
    constant: Float[Array, "..."]
    a: Float[Array, "..."]
    b: Float[Array, "..."]
    common_start: Float[Array, "..."] | None
    specific_start: Float[Array, "..."] | None
    centred: bool = eqx.field(static=True)

    def __init__(
        self,
        common: CIR,
        loadings: Any,
        specific: CIR | None = None,
        *,
        constant: Any = 0.0,
        a: Any = 0.0,
        b: Any = 1.0,
        common_start: Any = None,
        specific_start: Any = None,
        centred: bool = False,
    ) -> None:
        self.common = common
        self.specific = CIR(0.0, 0.0, 0.0) if specific is None else specific
        if not (isinstance(self.common, CIR) and isinstance(self.specific, CIR)):
            raise InputError("common and specific must each be one CIR, with arrays for several factors.")
        self.loadings = possible("loadings", loadings, FINITE)
        if self.loadings.ndim != 2:
            raise InputError(
                "loadings needs a row for each obligor and a column for each common factor, such as "
                f"[[1.0], [0.5]], not the shape {self.loadings.shape}."
            )
        self.constant = possible("constant", constant, FINITE)
        self.a = possible("a", a, FINITE)
        self.b = possible("b", b, POSITIVE)
        self.common_start = _start("common_start", common_start)
        self.specific_start = _start("specific_start", specific_start)
        self.centred = centred
        self._spread_terms()

    def survival(self, horizon: Any) -> Float[Array, "*horizons obligors"]:
        """The probability of surviving a horizon.

        Args:
            horizon: in years. It may be an array.

        Returns:
            A probability for each horizon and obligor.
        """
        return jnp.exp(-hazard(self._terms(), possible("horizon", horizon, NOT_NEGATIVE)))

    def default_probability(self, horizon: Any) -> Float[Array, "*horizons obligors"]:
        """The probability of default within a horizon.

        Args:
            horizon: in years. It may be an array.

        Returns:
            1 − `survival`. It is negative where the intensity is mostly so: see `lowest_intensity`.
        """
        return -jnp.expm1(-hazard(self._terms(), possible("horizon", horizon, NOT_NEGATIVE)))

    def joint_survival(self, horizon: Any, members: Any = None) -> Float[Array, "..."]:
        """The probability that none of a set of obligors defaults.

        Args:
            horizon: in years. It may be an array.
            members: how many obligors of each row the set holds; by default one. Leading axes are more sets.

        Returns:
            A probability for each horizon and set.
        """
        obligors = len(self.loadings)
        members = possible("members", np.ones(obligors) if members is None else members, NOT_NEGATIVE)
        if members.shape[-1:] != (obligors,):
            raise InputError(
                f"members needs a count for each of {obligors} rows, not the shape {members.shape}."
            )
        return jnp.exp(-joint_hazard(self._terms(), possible("horizon", horizon, NOT_NEGATIVE), members))

    def default_correlation(
        self, horizon: Any, *, within_class: bool = False
    ) -> Float[Array, "*horizons obligors obligors"]:
        """Correlations of the indicators of default by `horizon`.

        An entry is NaN where a default probability is not positive, or the joint transform has exploded.

        Args:
            horizon: in years. It may be an array.
            within_class: put on the diagonal the correlation of two different obligors of that row, not 1.

        Returns:
            A matrix over the obligors for each horizon.
        """
        pairs = pair_correlation(self._terms(), possible("horizon", horizon, POSITIVE))
        if within_class:
            return pairs
        diagonal = jnp.broadcast_to(jnp.eye(len(self.loadings), dtype=bool), pairs.shape)
        return jnp.where(diagonal & ~jnp.isnan(pairs), 1.0, pairs)

    @property
    def lowest_intensity(self) -> Float[Array, " obligors"]:
        """The bound on each intensity over all times and factor values: −∞ with a negative loading.

        Where it is negative the closed forms are no longer exact probabilities.
        """
        terms = self._terms()
        lowest = terms.constant - jnp.maximum(terms.a, 0.0) / terms.b
        return lowest + jnp.where((terms.loadings < 0).any(1), -jnp.inf, 0.0)

    def with_default_probability(self, pd: Any, horizon: Any) -> "AffineIntensity":
        """Calibrate the constants α to default probabilities, in closed form.

        Args:
            pd: the probability for each obligor, or one for all.
            horizon: the years that it covers, for each obligor or for all.

        Returns:
            A copy of the model with those constants.
        """
        terms = self._terms()
        obligors = len(self.loadings)
        pd = _spread("pd", possible("pd", pd, UNCERTAIN), obligors)
        horizon = possible("horizon", horizon, POSITIVE)
        now = hazard(terms, horizon if horizon.ndim == 0 else _spread("horizon", horizon, obligors))
        now = now if horizon.ndim == 0 else jnp.diagonal(now)
        if not is_traced(now) and np.isinf(now).any():
            raise InputError("A negative loading makes the transform explode before that horizon.")
        return eqx.tree_at(
            lambda model: model.constant, self, self.constant - (jnp.log1p(-pd) + now) / horizon
        )

    def fit_adjustment(self, cumulative: Any, horizons: Any = None) -> "AdjustmentFit":
        """Choose each a and b by least squares on the conditional default rates between `horizons`.

        Args:
            cumulative: default probabilities, with a row for each horizon and a column for each obligor.
            horizons: rising years; by default 1, 2, 3 and so on.

        Returns:
            The model with the fitted a and b, and each obligor's status.
        """
        terms = self._terms()
        obligors = len(self.loadings)
        cumulative = possible("cumulative", cumulative, UNCERTAIN)
        if cumulative.ndim != 2 or cumulative.shape[1] != obligors or len(cumulative) < 2:
            raise InputError(
                f"cumulative needs a row for each of two or more horizons and {obligors} columns, not the "
                f"shape {cumulative.shape}."
            )
        possible("Each rise of the cumulative curve", cumulative[1:] - cumulative[:-1], NOT_NEGATIVE)
        horizons = possible(
            "horizons", np.arange(len(cumulative)) + 1 if horizons is None else horizons, POSITIVE
        )
        if horizons.shape != (len(cumulative),):
            raise InputError(
                f"The curve has {len(cumulative)} rows, but horizons has the shape {horizons.shape}."
            )
        steps = possible("Each step between horizons", horizons[1:] - horizons[:-1], POSITIVE)
        # Under a JAX transformation, horizons that do not rise cannot raise an error, and make a step NaN instead.
        # Adding 0 times the steps carries that NaN into the result.
        hazards = hazard(terms._replace(a=np.zeros(obligors)), horizons + 0 * steps.sum())
        a, b, codes = best_adjustment(horizons, hazards, cumulative)
        return AdjustmentFit(eqx.tree_at(lambda model: (model.a, model.b), self, (a, b)), codes)

    def simulate(self, key: PRNGKeyArray, horizon: Any, paths: int, steps: int = 120) -> DefaultTimes:
        """Simulate correlated default times.

        Args:
            key: a JAX random key.
            horizon: the years to simulate. The times serve all shorter horizons too.
            paths: how many histories.
            steps: the size of the grid on which the factors are exact. They are linear in between.

        Returns:
            Each obligor's default time on each path.
        """
        require_count("paths", paths)
        require_count("steps", steps)
        require_within("simulations", steps, "Each step counts as one.")
        require_within("simulations", paths * len(self.loadings), "Each path simulates every obligor.")
        horizon = possible("horizon", horizon, POSITIVE)
        if horizon.ndim:
            raise InputError(
                "Simulate to one horizon, the longest. The default times serve all shorter ones."
            )
        return default_times(self._terms(), key, horizon, paths, steps)

    def _terms(self) -> Terms:
        require_float64()
        return self._spread_terms()

    def _spread_terms(self) -> Terms:
        """Checked at each use, since optimisers and `jit` rebuild a module without calling `__init__`."""
        loadings = possible("loadings", self.loadings, FINITE)
        obligors, factors = loadings.shape
        common = _factors("common", self.common, self.common_start, factors)
        constant = _spread("constant", possible("constant", self.constant, FINITE), obligors)
        return Terms(
            common,
            loadings,
            _factors("specific", self.specific, self.specific_start, obligors),
            constant - loadings @ common.theta if self.centred else constant,
            _spread("a", possible("a", self.a, FINITE), obligors),
            _spread("b", possible("b", self.b, POSITIVE), obligors),
        )


class AdjustmentFit(eqx.Module):
    """The outcome of `AffineIntensity.fit_adjustment`.

    Attributes:
        model: holds the fitted `a` and `b`. Where the fit failed, a is NaN.
    """

    model: AffineIntensity
    _codes: Int[Array, " obligors"]

    @property
    def converged(self) -> Bool[Array, " obligors"]:
        """Whether each obligor has a fitted adjustment. Unlike `status`, it works under `jit`."""
        return ~jnp.isnan(self.model.a)

    @property
    def status(self) -> np.ndarray:
        """Each obligor's `Status`, outside `jit`. `at_bound` means b = 0.01, or 1e6: a constant adjustment."""
        return statuses(self._codes)


def _start(name: str, start: Any) -> Array | None:
    return None if start is None else possible(name, start, NOT_NEGATIVE)


def _spread(name: str, value: Array, size: int) -> Array:
    if value.shape not in ((), (1,), (size,)):
        raise InputError(f"{name} needs one value or {size}, to match loadings, not the shape {value.shape}.")
    return value * np.ones(size)


def _factors(name: str, process: CIR, start: Any, size: int) -> Factors:
    kappa, theta, sigma = (_spread(name, value, size) for value in process._params())
    start = _start(f"{name}_start", start)
    return Factors(kappa, theta, sigma, theta if start is None else _spread(f"{name}_start", start, size))
