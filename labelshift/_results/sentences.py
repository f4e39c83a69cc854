"""Restrictions written as text, such as "a = b = c, 2 * d = -1e-3"."""

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise

from .._errors import LabelShiftError, shown, warn
from .algebra import Form, Token, evaluate, number
from .names import NUMBER, Names

Terms = Mapping[str, tuple[int, ...]]

_SYNONYMS = {"==": "=", "[": "(", "]": ")", "{": "(", "}": ")"}


def read(text: str, names: Names, terms: Terms) -> list[tuple[Form, Form]]:
    """Return the two sides of each equation, or raise `ValueError` with the reason."""
    equations = []
    for clause in _split(list(_tokens(text, names, terms)), ","):
        while "=" in clause and _is_bracketed(clause):
            clause = clause[1:-1]
        sides = _split(clause, "=")
        if any(isinstance(token, tuple) for token in clause):
            equations += _whole_term(sides)
        elif len(sides) == 1:
            equations += [(evaluate(clause), number(0))]
        else:
            equations += pairwise(map(evaluate, sides))
    return equations


def _whole_term(sides: list[list[Token]]) -> list[tuple[Form, Form]]:
    term, *rest = sides
    if len(term) > 1 or not isinstance(term[0], tuple) or rest not in ([], [[number(0)]]):
        raise ValueError("a whole term can only be tested against zero; name its columns")
    return [(Form({position: 1.0}), number(0)) for position in term[0]]


def _tokens(text: str, names: Names, terms: Terms) -> Iterator[Token]:
    """Cut the text up. Names may hold any symbol, so the longest that fits is taken first."""
    terms = {"".join(term.split()): positions for term, positions in terms.items()}
    squeezed = "".join(text.split())
    words = {w: re.escape(w) for w in names.by_text if w in text and not re.fullmatch(NUMBER, w)}
    spaced = {t: r"\s*".join(map(re.escape, t)) for t in terms if t in squeezed}
    patterns = spaced | words
    known = [patterns[word] for word in sorted(patterns, key=len, reverse=True) if word.strip()]
    pattern = (
        rf"(?<![\w.])(?P<word>{'|'.join([*known, NUMBER])})(?![\w.])|`(?P<quoted>[^`]+)`"
        r"|(?P<unequal>[<>]=?|=[<>]|[!~]=|[≤≥≠])|(?P<symbol>==|[-+*/=,()\[\]{}])|[\w.:]+|\S"
    )
    for found in re.finditer(pattern, text):
        word = found["quoted"] or found[0]
        if found["unequal"]:
            raise LabelShiftError(
                f"{shown(text)} has {shown(word)}, but tests are two-sided, and take the null "
                "hypothesis as an equation: write '=' in its place. For a one-sided test, halve "
                "the p-value if the estimate lies on the side of the alternative."
            )
        if found["symbol"]:
            yield _SYNONYMS.get(word, word)
        elif found["word"] and re.fullmatch(f"-?{NUMBER}", word) and not _is_name(found, names):
            yield from ["-"] * word.startswith("-") + [number(abs(float(word)))]
        elif word not in names and "".join(word.split()) in terms:
            yield terms["".join(word.split())]
        else:
            yield Form({names.position(word): 1.0})


def _is_name(found: re.Match[str], names: Names) -> bool:
    """Say whether a number outside backticks stands for the estimate of that name.

    Quantiles and some classes have numbers for names. Such a number is read as a name left
    of the '=' unless '*' follows it or '/' precedes it. Once backticks are used, they alone
    mark such names.
    """
    text, word = found.string, found[0]
    before = text[text.rfind(",", 0, found.start()) + 1 : found.start()].strip()
    if float(word) not in names.by_number or text[found.end() :].lstrip().startswith("*"):
        return False
    if word.startswith("-"):  # the sign is part of a name, unless it starts a value
        return not ("`" in text and before.endswith("="))
    if "`" in text:
        return False
    doubt = (
        f"In {shown(text)}, {word} could be a number or the estimate of that name. Put "
        "backticks round the names."
    )
    if before.endswith("/"):
        warn([f"{doubt} It was read as a number."])
        return False
    if re.fullmatch(rf"{NUMBER}\s*==?", before) and before.rstrip("= ") != word:
        raise LabelShiftError(doubt)
    return "=" not in before


def _split(tokens: list[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _is_bracketed(clause: list[Token]) -> bool:
    """Tell "(a = b)" from "(a + b) = (c + d)"."""
    left = clause[: clause.index("=")]
    return clause[0] == "(" and clause[-1] == ")" and left.count("(") > left.count(")")
