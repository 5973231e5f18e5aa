"""Holds every function of the package to the shapes in its jaxtyping annotations.

jaxtyping's own import hook checks arguments before a call, and so would take the place of the package's errors
for bad input. Here arguments and result are checked together, once a call has succeeded.
"""

import functools
import importlib
import inspect
import pkgutil
import typing

import jaxtyping

JAX_METHODS = "lower", "trace"


def expected_shape(annotation):
    """An annotation that takes any array of the same shape, or None if there is no shape in it."""
    members = typing.get_args(annotation) if "Union" in str(typing.get_origin(annotation)) else [annotation]
    shapes = {member.dim_str for member in members if hasattr(member, "dim_str")}
    return jaxtyping.Shaped[typing.Any, shapes.pop()] if len(shapes) == 1 else None


def agree(arrays, annotations):
    with jaxtyping.jaxtyped("context"):
        # A size such as "periods+1" can be checked only after another array has given the periods.
        for name in sorted(
            arrays, key=lambda name: not set("+-*/").isdisjoint(annotations[name].dim_str[1:])
        ):
            try:
                if not isinstance(arrays[name], annotations[name]):
                    return False
            except jaxtyping.AnnotationError:
                continue
    return True


def complain(function, arrays, annotations):
    found = (f"{name} {array.shape} as {annotations[name].dim_str!r}" for name, array in arrays.items())
    raise AssertionError(f"{function.__module__}.{function.__qualname__}: {', '.join(found)}")


def checked(function):
    """The function itself if it has no shapes to check."""
    annotations = {
        name: shape
        for name, annotation in inspect.get_annotations(inspect.unwrap(function)).items()
        if (shape := expected_shape(annotation)) is not None
    }
    if not annotations:
        return function
    names, seen = list(inspect.signature(function).parameters), set()

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = dict(zip(names, arguments, strict=False)) | keywords | {"return": result}
        arrays = {name: values[name] for name in annotations if hasattr(values.get(name), "dtype")}
        arrays = {name: array for name, array in arrays.items() if hasattr(array, "shape")}
        shapes = tuple((name, array.shape) for name, array in arrays.items())
        if shapes not in seen:
            if not agree(arrays, annotations):
                complain(function, arrays, annotations)
            seen.add(shapes)
        return result

    for method in JAX_METHODS:
        if hasattr(function, method):
            setattr(call, method, getattr(function, method))
    return call


def check_shapes_in(package):
    """Replace the package's functions and methods, under every name that they were imported by."""
    names = [module.name for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    modules = [package, *(importlib.import_module(name) for name in names if not name.endswith("__main__"))]

    def is_own(thing):
        return str(getattr(thing, "__module__", "")).startswith(package.__name__)

    classes = {thing for module in modules for thing in vars(module).values() if inspect.isclass(thing)}
    replacement = functools.cache(checked)
    for owner in [*modules, *filter(is_own, classes)]:
        for name, thing in list(vars(owner).items()):
            is_function = inspect.isfunction(thing) or type(thing).__name__ == "PjitFunction"
            if (
                is_function
                and is_own(thing)
                and not name.startswith("__")
                and replacement(thing) is not thing
            ):
                setattr(owner, name, replacement(thing))
