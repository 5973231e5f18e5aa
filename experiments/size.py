"""With JAXCREDIT_TINY=1 every experiment runs at a tiny size. That shows that it works, and measures nothing."""

import os
from typing import TypeVar

T = TypeVar("T")

IS_TINY = os.environ.get("JAXCREDIT_TINY") == "1"


def sized(full: T, tiny: T) -> T:
    return tiny if IS_TINY else full
