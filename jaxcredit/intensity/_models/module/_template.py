"""A user's module, apart from the numbers that training changes."""

from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcredit._core._errors import InputError


class Template:
    """It compares by identity, so that a model can hold it as a static field whatever the module holds."""

    def __init__(self, module: Any) -> None:
        if not (isinstance(module, eqx.Module) and callable(module)):
            raise InputError(
                f"Expected an equinox module that can be called, such as eqx.nn.MLP, not a {type(module).__name__}."
            )
        weights, self._rest = eqx.partition(eqx.nn.inference_mode(module), eqx.is_inexact_array)
        self._leaves, self._structure = jax.tree.flatten_with_path(weights)

    @cached_property
    def names(self) -> list[str]:
        """One for each number, such as `module.layers[0].weight[2,1]`."""
        return [
            f"module{jax.tree_util.keystr(path)}" + (f"[{','.join(map(str, index))}]" if index else "")
            for path, leaf in self._leaves
            for index in np.ndindex(leaf.shape)
        ]

    @property
    def initial(self) -> Float[np.ndarray, " weights"]:
        return np.concatenate([np.zeros(0), *(np.ravel(leaf) for _, leaf in self._leaves)])

    def weights(self, flat: Float[Any, " weights"]) -> Any:
        """The numbers in the module's own structure, which some optimisers make use of."""
        ends = np.cumsum([leaf.size for _, leaf in self._leaves], dtype=int)
        leaves = [
            flat[end - leaf.size : end].reshape(leaf.shape)
            for end, (_, leaf) in zip(ends, self._leaves, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def module(self, flat: Float[Any, " weights"]) -> Any:
        return eqx.combine(self.weights(flat), self._rest)
