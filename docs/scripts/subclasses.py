"""For the reference: a class points to its public base class, and does not repeat that class's members."""

from typing import Any

import griffe

import jaxcredit


class PointToPublicBase(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        public = [base for base in cls.bases if str(base) in jaxcredit.__all__]
        if public and cls.docstring:
            cls.bases = [base for base in cls.bases if base not in public]
            summary, _gap, rest = cls.docstring.value.partition("\n\n")
            links = " and ".join(f"[`{base}`][jaxcredit.{base}]" for base in public)
            cls.docstring.value = f"{summary}\n\nIt is a subclass of {links}.\n\n{rest}"
