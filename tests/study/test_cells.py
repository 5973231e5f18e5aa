"""How a report writes the numbers in its tables."""

import math

import pytest

from jaxcredit.study._report import _cell


@pytest.mark.parametrize(
    ("value", "specification", "text"),
    [
        (-0.0004, ".3f", "0.000"),
        (-0.0004, ".1%", "0.0%"),
        (-0.004, ".3f", "-0.004"),
        (2024, None, "2024"),
        (17_596, None, "17,596"),
        (1_276, ",.0f", "1,276"),
        (3e20, ".3f", "3e+20"),
        (math.nan, ".3f", "–"),
    ],
)
def test_a_cell_reads_as_its_number(value, specification, text):
    assert _cell(value, specification) == text
