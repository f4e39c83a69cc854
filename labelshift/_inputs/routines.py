"""The library routines that a piece of code uses, such as `fillna` or `cut`.

Variables are followed to their values, so the names that their author chose play no part.
"""

import ast
import builtins
import dis
import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType
from typing import Any

import pandas as pd

from .scope import is_own_function

OWN_CODE = "<own code>"  # stands among the routines for any code that the user wrote
_UNKNOWN = object()  # the value of a variable that has one only while the code runs


def in_formula(node: ast.AST, scope: Mapping[str, Any]) -> set[str]:
    """Return the routines of one node of a term, without those of its parts."""
    if isinstance(node, (ast.Lambda, ast.comprehension)):
        return {OWN_CODE}
    if isinstance(node, ast.Call):
        if ast.unparse(node).lower() == "float('nan')":
            return {"nan"}
        own = is_own_function(_value(node.func, scope))
        return set() if own else {f"{keyword.arg}=" for keyword in node.keywords}
    if isinstance(node, ast.Constant) and node.value is None:
        return {"None"}
    if isinstance(node, ast.Attribute) and _value(node, scope) is _UNKNOWN:
        return {node.attr}
    return set(_in_value(_value(node, scope), set()))


def _value(node: ast.AST, scope: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return _attribute(_value(node.value, scope), node.attr)
    if isinstance(node, ast.Name):
        return scope.get(node.id, _UNKNOWN)
    return _UNKNOWN


def _attribute(owner: Any, name: str) -> Any:
    try:
        return _UNKNOWN if owner is _UNKNOWN else getattr(owner, name)
    except Exception:  # a property may raise anything
        return _UNKNOWN


def _in_value(value: Any, seen: set[CodeType]) -> Iterator[str]:
    if value is pd.NA or (isinstance(value, float) and value != value):
        yield "nan"
    elif isinstance(value, partial):
        for part in value.func, *value.args, *value.keywords.values():
            yield from _in_value(part, seen)
    elif hasattr(type(value), "transform") and type(value).__module__.startswith("sklearn."):
        yield type(value).__name__
    elif is_own_function(function := getattr(value, "pyfunc", value)):  # of np.vectorize
        yield OWN_CODE
        yield from _in_function(inspect.unwrap(function), seen)
    elif callable(value) and (not inspect.isclass(value) or value in (map, pd.Categorical)):
        yield str(getattr(value, "__name__", ""))


def _in_function(function: Any, seen: set[CodeType]) -> Iterator[str]:
    method: Any = function if inspect.isroutine(function) else function.__call__
    code = getattr(method, "__code__", None)
    if code is None or code in seen:
        return
    seen.add(code)
    scope = {**vars(builtins), **method.__globals__}
    for name, cell in zip(code.co_freevars, method.__closure__ or (), strict=True):
        scope[name] = _attribute(cell, "cell_contents")
    if inspect.ismethod(method) and code.co_argcount:
        scope[code.co_varnames[0]] = method.__self__
    for default in *(method.__defaults__ or ()), *(method.__kwdefaults__ or {}).values():
        yield from _in_value(default, seen)
    own_variables = {*code.co_varnames[inspect.ismethod(method) :]}
    yield from _in_code(code, scope | dict.fromkeys(own_variables, _UNKNOWN), seen)


def _in_code(code: CodeType, scope: Mapping[str, Any], seen: set[CodeType]) -> Iterator[str]:
    """Follow each chain such as `np.isnan` or `settings.cut` through the bytecode."""
    value = _UNKNOWN
    for instruction in dis.get_instructions(code):
        action, name = instruction.opname, instruction.argval
        if action in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
            value = _attribute(value, name)
            if value is _UNKNOWN:  # a method of a column, or of something made from one
                yield name
        elif action.startswith(("LOAD_GLOBAL", "LOAD_DEREF")) or "LOAD_FAST" in action:
            value = scope.get(name[-1] if isinstance(name, tuple) else name, _UNKNOWN)
        elif action != "EXTENDED_ARG":
            value = _UNKNOWN
        yield from _in_value(value, seen)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _in_code(
                inner, {**scope, **dict.fromkeys(inner.co_varnames, _UNKNOWN)}, seen
            )
