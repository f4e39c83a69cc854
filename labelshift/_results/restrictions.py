"""Linear combinations of estimates, written in their names."""

import re
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from .._errors import LabelShiftError, shown
from .._types import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def parse(spec: Any, names: list[Any]) -> tuple[Array, Array, list[str]]:
    """Return R and r of the restrictions R theta = r, and each line of R in words."""
    labels = [str(name) for name in names]
    aliases = [f"estimate{j}_" for j in range(len(names))]
    if isinstance(spec, list) and all(isinstance(part, str) for part in spec):
        spec = ", ".join(spec)
    try:
        code = _aliased(spec, names) if isinstance(spec, str) else spec
        parsed = LinearConstraints.from_spec(code, aliases)
        matrix = np.asarray_chkfinite(parsed.constraint_matrix, dtype=float)
        values = np.asarray_chkfinite(parsed.constraint_values, dtype=float)
        if not len(matrix) or not matrix.any(axis=1).all():
            raise ValueError("a restriction names no estimate")
    except LabelShiftError:
        raise
    except Exception as error:
        raise LabelShiftError(
            f"Could not read {shown(spec)} as linear restrictions such as 'a - b = 0'. The names "
            f"are {', '.join(map(repr, labels[:12]))}; backticks make any of them unambiguous."
        ) from error
    return matrix, values, [_in_words(line, labels) for line in matrix]


def _aliased(text: str, names: list[Any]) -> str:
    """Replace each name by an alias.

    Quantiles and some classes have numbers for names. Such a number is read as a name left
    of the '=' unless '*' follows it or '/' precedes it. Once backticks are used, they alone
    mark such names.
    """
    labels = {str(name): j for j, name in enumerate(names)}
    numeric = {float(label): j for label, j in labels.items() if re.fullmatch(_NUMBER, label)}
    words = sorted((w for w in labels if not re.fullmatch(_NUMBER, w)), key=len, reverse=True)
    listed = "|".join([*map(re.escape, words), _NUMBER])

    def alias(found: re.Match[str]) -> str:
        name = found["quoted"] or found[0]
        if not re.fullmatch(_NUMBER, name):
            return f"estimate{labels[name]}_"
        if found["quoted"]:
            return f"estimate{numeric[float(name)]}_"
        before, after = text[: found.start()].rsplit(",", 1)[-1], text[found.end() :].lstrip()
        scales = after.startswith("*") or before.rstrip().endswith("/")
        if "`" in text or scales or float(name) not in numeric:
            return name
        if "=" not in before:
            return f"estimate{numeric[float(name)]}_"
        if re.fullmatch(rf"\s*{_NUMBER}\s*=\s*", before) and before.split("=")[0].strip() != name:
            raise LabelShiftError(
                f"In {text!r}, {name} could be a number or the estimate of that name. Put "
                "backticks round the names."
            )
        return name

    return re.sub(rf"`(?P<quoted>[^`]+)`|(?<![\w.])(?:{listed})(?![\w.])", alias, text)


def _in_words(line: Array, labels: list[str]) -> str:
    terms = [
        ("- " if factor < 0 else "+ ")
        + ("" if abs(factor) == 1 else f"{abs(factor):g} * ")
        + (f"`{label}`" if re.fullmatch(f"-?{_NUMBER}", label) else label)
        for factor, label in zip(line, labels, strict=True)
        if factor
    ]
    return " ".join(sorted(terms, key=lambda term: term[0] == "-")).removeprefix("+ ")
