"""A program written against a release keeps working. test_configs.py compares the result folders."""

import pytest

from tests.release import surface
from tests.release.promises import RELEASE, broken, call_faults, column_faults, flag_faults, key_faults

# Defaults that were changed on purpose. docs/upgrading.md tells users of each.
DELIBERATE = [
    # 500 paths left tail figures far off. The default is now as many as each figure needs.
    "jaxcredit.risk.forecast: changed the default of paths",
    "portfolio.paths: changed its default",
]


def test_the_release_still_holds():
    members, columns = surface.result_shapes()
    keys = surface.config_keys()
    faults = [
        *broken(RELEASE["names"], surface.public_names(), call_faults),
        *broken(RELEASE["result members"], members, call_faults),
        *broken(RELEASE["result columns"], columns, column_faults),
        *broken(RELEASE["config keys"], keys, key_faults),
        *broken(RELEASE["flags"], surface.flags(), flag_faults),
    ]
    tables = {key.rpartition(".")[0] for key in RELEASE["config keys"]}
    faults += [
        f"{key}: is new and required"
        for key, entry in keys.items()
        if key not in RELEASE["config keys"]
        and key.rpartition(".")[0] in tables
        and entry["default"] == surface.REQUIRED
    ]
    assert faults == DELIBERATE


@pytest.mark.parametrize(
    ("now", "faults"),
    [
        (lambda a, b=1, *, c=2, d=3: None, []),
        (lambda a, b=1: None, ["lost the argument c"]),
        (lambda a, *, b=1, c=2: None, ["moved the argument b"]),
        (lambda a, b=5, *, c=2: None, ["changed the default of b"]),
        (lambda a, b=1, *, c=2, d: None, ["requires the new argument d"]),
    ],
)
def test_a_changed_call_is_noticed(now, faults):
    then = surface.arguments(lambda a, b=1, *, c=2: None)
    assert list(call_faults(then, surface.arguments(now))) == faults
