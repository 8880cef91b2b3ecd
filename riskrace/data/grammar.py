"""The right-hand side of a formula in R's notation. It is parsed by a small grammar, and never evaluated."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple, NoReturn

import numpy as np

from riskrace.data.cells import fold
from riskrace.errors import InputError, suggest

MOST_CHARACTERS, MOST_NESTING, MOST_TERMS = 10_000, 20, 5_000
FUNCTIONS: dict[str, Callable[..., Any]] = {"I": np.positive, "abs": np.abs} | {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp")
}
OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal},
}
#: These make a term of their own kind, so they cannot stand inside arithmetic.
SPECIALS = ("factor", "ns", "strata", "offset", "varying")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]))|(?P<name>`[^`]+`|\.?[^\W\d][\w.]*)"
    r"|(?P<sign>[<>=]=|\*\*|[-+*/:^(),|~.<>=])|(?P<other>\S))"
)
#: From the loosest binding to the tightest.
_LEVELS = (("|",), ("<", "<=", ">", ">=", "=="), ("+", "-"), ("*", "/"), (":",))


class Node(NamedTuple):
    """A ``name``, a ``number``, the ``dot``, a ``call`` or a ``sign``, with what it acts on."""

    kind: str
    value: Any
    parts: tuple["Node", ...] = ()

    def __str__(self) -> str:
        parts = list(map(str, self.parts))
        if self.kind == "number":
            return f"{self.value:.12g}"
        if self.kind == "call":
            return f"{self.value}({', '.join(parts)})"
        if self.kind != "sign":
            return str(self.value)
        if len(parts) == 1:
            return self.value + parts[0]
        return (self.value if self.value in "/^:" else f" {self.value} ").join(parts)

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return [self.value] if self.kind == "name" else [name for part in self.parts for name in part.names]

    @property
    def special(self) -> str:
        """Which of `SPECIALS` it is, or ``group``; otherwise nothing."""
        if self[:2] == ("sign", "|"):
            return "group"
        return self.value if self.kind == "call" and self.value in SPECIALS else ""


Term = tuple[Node, ...]


def parse(text: Any, columns: Sequence[str], dot: Sequence[str] | None = None) -> list[Term]:
    """The terms of a formula over some `columns`, main effects first. A dot stands for those of `dot`."""
    parser = _Parser(text, columns)
    tree = parser.whole()
    apart = {
        name for node in _walk(tree) if node.special in ("group", "strata", "offset") for name in node.names
    }
    terms = sorted(parser.terms(tree, [name for name in dot or () if name not in apart]), key=len)
    for term in terms:
        alone = [node for node in term if node.special in ("group", "strata", "offset", "varying")]
        if alone and len(term) > 1:
            parser.refuse(alone[0], f"{alone[0]} cannot be part of an interaction")
    return terms


def has_dot(text: str) -> bool:
    """Whether a formula takes in the default covariates."""
    return any(token["sign"] == "." for token in _TOKEN.finditer(text))


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for part in node.parts:
        yield from _walk(part)


class _Parser:
    def __init__(self, text: str, columns: Sequence[str]) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"data.formula must be text, such as 'age + sex', not {text!r}.")
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"data.formula exceeds the limit of {MOST_CHARACTERS:,} characters. Use '.' for all columns."
            )
        self.text, self.known, self.depth = text, {fold(name): name for name in columns}, 0
        self.tokens = [
            (str(one.lastgroup), one[0].strip(), one.end() - len(one[0].strip()))
            for one in _TOKEN.finditer(text)
        ]
        self.tokens = [("end", "", len(text)), *reversed(self.tokens)]
        self.places: dict[Node, int] = {}

    def refuse(self, at: Node | int, fault: str) -> NoReturn:
        place = at if isinstance(at, int) else self.places.get(at, 0)
        start, line = max(place - 60, 0), re.sub(r"\s", " ", self.text)
        raise InputError(f"data.formula: {fault}\n  {line[start : place + 40]}\n  {' ' * (place - start)}^")

    def whole(self) -> Node:
        if tildes := [place for _, word, place in self.tokens[:-1] if word == "~"]:
            self.refuse(
                tildes[0], "give only what follows the ~. The outcome is in data.time and data.event."
            )
        self._taken("~")
        tree = self._binary(0)
        self._expect("", "a + before the next term; a name with spaces needs `backticks`")
        return tree

    def terms(self, node: Node, dot: Sequence[str]) -> list[Term]:
        """Wilkinson and Rogers' algebra. An intercept is in the baseline, so 1 and 0 stand for nothing."""
        if node.kind == "dot":
            return [(Node("name", name),) for name in dot]
        if node.kind == "number" and node.value in (0, 1):
            return []
        if node[:2] == ("call", ""):
            return self.terms(node.parts[0], dot)
        if node.kind != "sign" or node.special:
            self._check(node)
            return [(node,)]
        if node.value == "^" and node.parts[1].kind == "number" and node.parts[1].value in (2, 3):
            own = self.terms(node.parts[0], dot)
            if len(own) == 1:
                self.refuse(node, f"in a formula, ^ crosses terms. For a power, write I({node}).")
            found = own
            for _ in range(int(node.parts[1].value) - 1):
                found = _distinct(found + self._crossed(node, found, own))
            return found
        if node.value not in "+-*:":
            self.refuse(node, f"arithmetic needs I(), as in I({node}).")
        first, *others = (self.terms(part, dot) for part in node.parts)
        if node.value == "-":
            removed = {frozenset(term) for own in others or [first] for term in own}
            return [term for term in first if frozenset(term) not in removed]
        for other in others:
            crossed = [] if node.value == "+" else self._crossed(node, first, other)
            first = crossed if node.value == ":" else first + other + crossed
        return _distinct(first)

    def _crossed(self, node: Node, first: list[Term], second: list[Term]) -> list[Term]:
        if len(first) * len(second) > MOST_TERMS:
            self.refuse(node, f"this exceeds the limit of {MOST_TERMS:,} interactions.")
        return [tuple(dict.fromkeys(a + b)) for a in first for b in second]

    def _check(self, node: Node) -> None:
        """Refuse a factor of a term that has the wrong arguments."""
        special, kinds = node.special, [part.kind for part in node.parts]
        numbers = [part.value for part in node.parts[1:] if part.kind == "number"]
        rising = all(0 < a < b for a, b in combinations([*numbers, np.inf], 2))
        right, example = {
            "group": (node.parts[:1] == (Node("number", 1),) and kinds[1:] == ["name"], "(1 | centre)"),
            "factor": (kinds == ["name"], "factor(stage)"),
            "strata": (set(kinds) == {"name"}, "strata(site)"),
            "offset": (len(kinds) == 1, "offset(log(dose))"),
            "ns": (len(kinds) == 2 and numbers[:1] != [] and numbers[0] in range(1, 21), "ns(age, 3)"),
            "varying": (
                0 < len(numbers) == len(kinds) - 1 and rising,
                "varying(age, 365, 1095), with rising times",
            ),
        }.get(special, (True, ""))
        if not right or not node.names:
            self.refuse(node, f"write this as {example}." if example else "a term needs a column.")
        inner = (
            node.parts[0].parts if special == "varying" and node.parts[0].special == "factor" else node.parts
        )
        for part in (one for own in inner for one in _walk(own)):
            if part.special or part.kind == "dot" or part[:2] == ("sign", ":"):
                self.refuse(part, f"{part} cannot stand inside {node}.")

    def _binary(self, level: int) -> Node:
        if level == len(_LEVELS):
            return self._power()
        node, turns = self._binary(level + 1), 0
        while (sign := self.tokens[-1][1]) in _LEVELS[level]:
            place, right = self.tokens.pop()[2], self._binary(level + 1)
            again = turns and node.value == sign  # a long sum stays flat
            if (turns := turns + (not again)) > 10 * MOST_NESTING:
                self.refuse(place, "this is nested too deeply. Put what is added before what is removed.")
            node = self._node(place, "sign", sign, (*node.parts, right) if again else (node, right))
        return node

    def _power(self) -> Node:
        place, self.depth = self.tokens[-1][2], self.depth + 1
        if self.depth > MOST_NESTING:
            self.refuse(place, f"this exceeds the limit of {MOST_NESTING} levels of nesting.")
        if self._taken("-"):
            node = self._node(place, "sign", "-", (self._power(),))
        else:
            node, place = self._atom(), self.tokens[-1][2]
            if self._taken("^") or self._taken("**"):
                node = self._node(place, "sign", "^", (node, self._power()))
        self.depth -= 1
        return node

    def _atom(self) -> Node:
        kind, word, place = self.tokens[-1]
        if kind not in ("number", "name") and word not in ("(", "."):
            self.refuse(place, "a column or a function is needed here.")
        self.tokens.pop()
        if kind == "number":
            return self._node(place, "number", float(word))
        if word == ".":
            return self._node(place, "dot", ".")
        if word == "(":
            inner = self._binary(0)
            self._expect(")", "a )")
            return self._node(place, "call", "", (inner,))
        if self._taken("("):
            return self._call(word.removeprefix("as."), place)
        if fold(name := word.strip("`")) not in self.known:
            hint = suggest(name, self.known.values()) or " A name with spaces or signs needs `backticks`."
            self.refuse(place, f"there is no covariate '{name}'.{hint}")
        return self._node(place, "name", self.known[fold(name)])

    def _call(self, name: str, place: int) -> Node:
        if name not in (known := (*FUNCTIONS, *SPECIALS)):
            other = {
                "frailty": " Write (1 | centre).",
                "cluster": " Set data.cluster.",
                "tt": " Use varying().",
            }
            other |= dict.fromkeys(("bs", "rcs", "pspline", "poly", "s"), " For a spline, write ns(age, 3).")
            hint = other.get(name) or suggest(name, known) or f" There are {', '.join(known)}."
            self.refuse(place, f"there is no function '{name}'.{hint}")
        parts = [self._binary(0)]
        while self._taken(","):
            if [word for _, word, _ in self.tokens[-2:]] == ["=", "df"]:
                del self.tokens[-2:]
            parts.append(self._binary(0))
        self._expect(")", "a )")
        if name in FUNCTIONS and len(parts) > 1:
            self.refuse(place, f"{name} takes one argument.")
        return self._node(place, "call", name, tuple(parts))

    def _node(self, place: int, *fields: Any) -> Node:
        self.places.setdefault(node := Node(*fields), place)
        return node

    def _taken(self, word: str) -> bool:
        return self.tokens[-1][1] == word and bool(self.tokens.pop())

    def _expect(self, word: str, what: str) -> None:
        if not self._taken(word):
            self.refuse(self.tokens[-1][2], f"this needs {what}.")


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[Node], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def columns_of(terms: Sequence[Term], *specials: str) -> list[str]:
    """The columns that some terms read; with `specials`, only inside those."""
    nodes = [
        one
        for term in terms
        for node in term
        for one in _walk(node)
        if not specials or one.special in specials
    ]
    return list(dict.fromkeys(name for node in nodes for name in node.names))


def used_columns(formula: Any, columns: Sequence[str], default: Sequence[str]) -> list[str]:
    """The `columns` that a formula reads, with the `default` ones for its dot or in its absence."""
    if formula is None:
        return list(default)
    used = set(columns_of(parse(formula, columns, default)))
    return [name for name in columns if name in used]


def named_columns(formula: Any, columns: Sequence[str]) -> list[str]:
    """The `columns` that a formula spells out, even if it is to remove them."""
    return [] if formula is None else list(dict.fromkeys(_Parser(formula, columns).whole().names))
