"""Hold every call of jaxcal's functions to the shapes and kinds of number in their annotations.

A general type checker would refuse a NumPy array where a JAX array is annotated, although jaxcal takes either.
"""

import functools
import inspect
import pkgutil
import types
import typing
from importlib import import_module

from jaxtyping import AbstractArray, jaxtyped


def array_type(annotation):
    """The annotated shape and kind of number, for any type of array. None if it is not an array or an optional one."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        options = [option for option in typing.get_args(annotation) if option is not types.NoneType]
        annotation = options[0] if len(options) == 1 else None
    if isinstance(annotation, type) and issubclass(annotation, AbstractArray):
        return annotation.dtype[typing.Any, annotation.dim_str]
    return None


def checked(function):
    """The function, with its arrays checked. An axis's name stands for one length throughout a call."""
    arrays = {name: kind for name, annotation in function.__annotations__.items() if (kind := array_type(annotation))}
    if not arrays:
        return function
    names = list(inspect.signature(function).parameters)
    passed = set()  # a solve repeats the same few shapes, and checking them again would slow it

    def check(name, value):
        if not isinstance(value, arrays[name]):
            wanted = f"{arrays[name].dtype.__name__}[{arrays[name].dim_str}]"
            raise TypeError(f"{function.__qualname__}: {name} is {value.dtype}{value.shape}, not {wanted}")

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)  # first, so that a function's own refusal is what a test sees
        named = *zip(names, arguments, strict=False), *keywords.items(), ("return", result)
        given = [(name, value) for name, value in named if name in arrays and hasattr(value, "shape")]
        kinds = tuple((name, value.shape, value.dtype) for name, value in given)
        if kinds not in passed:
            with jaxtyped("context"):
                for name, value in given:
                    check(name, value)
            passed.add(kinds)
        return result

    return call


def install(package):
    """Check the functions and methods of all its modules, under every name that those give them."""
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    modules = [import_module(module.name) for module in found if not module.name.endswith("__main__")]
    once = functools.cache(checked)

    def is_own(value):
        return str(getattr(value, "__module__", "")).startswith(package.__name__)

    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    for owner in (*modules, *filter(is_own, classes)):
        for name, value in list(vars(owner).items()):
            if name.startswith("__"):  # JAX rebuilds records with batch axes
                continue
            if inspect.isfunction(value) and is_own(value):
                setattr(owner, name, once(value))
            elif isinstance(value, staticmethod) and is_own(value.__func__):
                setattr(owner, name, staticmethod(once(value.__func__)))
            elif isinstance(value, property):
                setattr(owner, name, value.getter(once(value.fget)))
