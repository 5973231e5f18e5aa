"""Newton's method as an optax transformation, and the batched loop that every fit runs in."""

from jaxcredit.optim._newton import newton
from jaxcredit.optim._status import Status

__all__ = ["Status", "newton"]
