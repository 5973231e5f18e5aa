"""What today's code breaks of a release's record. It may add names, optional arguments, keys and columns."""

import json
from pathlib import Path

from tests.release.surface import REQUIRED

RELEASE = json.loads(Path(__file__).with_name("0.1.0.json").read_text("utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken(then, now, compare):
    """A line for each entry that is gone, or of which `compare` complains."""
    return [
        f"{name}: {fault}"
        for name, old in then.items()
        for fault in (compare(old, now[name]) if name in now else ["is gone"])
    ]


def _is_enum_call(arguments):
    """These arguments are Python's own, and differ between its versions."""
    return {"qualname", "boundary"} <= {name for name, *_ in arguments}


def call_faults(then, now):
    if then is None or _is_enum_call(then):
        return
    if now is None:
        yield "can no longer be called"
        return
    old, new = ({name: rest for name, *rest in arguments} for arguments in (then, now))
    for place, (name, (kind, default)) in enumerate(old.items()):
        if name not in new:
            yield f"lost the argument {name}"
        elif kind in POSITIONAL and (list(new).index(name), new[name][0]) != (place, kind):
            yield f"moved the argument {name}"
        elif default != REQUIRED and new[name][1] != default:
            yield f"changed the default of {name}"
    for name, (kind, default) in new.items():
        if name not in old and default == REQUIRED and not kind.startswith("VAR"):
            yield f"requires the new argument {name}"


def key_faults(then, now):
    if then["default"] != REQUIRED and now["default"] != then["default"]:
        yield "changed its default"
    yield from (f"lost the choice {choice!r}" for choice in then["choices"] if choice not in now["choices"])


def flag_faults(then, now):
    if now["arguments"][: len(then["arguments"])] != then["arguments"]:
        yield "changed its arguments"
    yield from (f"lost {flag}" for flag in then["options"] if flag not in now["options"])


def column_faults(then, now):
    if [name for name in now if name in then] != then:
        yield f"had the columns {then}, and has {now}"


def folder_faults(config, columns):
    """Of the result folder of one of the release's configs."""
    then = {
        path.partition("/")[2]: header
        for path, header in RELEASE["folders"].items()
        if path.startswith(f"{config}/")
    }
    return broken(then, columns, column_faults)
