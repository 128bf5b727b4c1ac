"""Random expression graphs, each stated in Pyomo and in CasADi, with a point where it is defined.

A model repeats a few recipes many times, as real ones do, with operands that are shared, repeated
or accidentally equal. Undefined expressions lurk in dead branches and behind zero coefficients.
"""

import math
import operator
import random
from dataclasses import dataclass
from functools import reduce

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr, relational_expr

_FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
_FUNCTIONS += "floor ceil"
_BINARY = {name: getattr(operator, name) for name in "add sub mul truediv pow".split()}


def _pyomo_test(relation):
    def build(a, b):
        is_numeric = all(isinstance(side, (int, float)) for side in (a, b))
        return relation(a, b) if is_numeric else _RELATIONS[relation]((a, b))

    return build


_RELATIONS = {
    operator.lt: lambda sides: relational_expr.InequalityExpression(sides, True),
    operator.le: lambda sides: relational_expr.InequalityExpression(sides, False),
    operator.eq: relational_expr.EqualityExpression,
    operator.ne: relational_expr.NotEqualExpression,
}

# An operation's name: its arity, how CasADi builds it, and how Pyomo does if it can.
OPERATIONS = {name: (1, getattr(ca, name), getattr(pyo, name)) for name in _FUNCTIONS.split()}
OPERATIONS |= {name: (2, build, build) for name, build in _BINARY.items()}
OPERATIONS |= {
    "neg": (1, operator.neg, operator.neg),
    "abs": (1, ca.fabs, abs),
    "max": (2, ca.fmax, lambda *both: numeric_expr.MaxExpression(both)),
    "min": (2, ca.fmin, lambda *both: numeric_expr.MinExpression(both)),
}
CASADI_ONLY = {name: (1, getattr(ca, name), None) for name in "expm1 log1p erf erfinv sign".split()}
CASADI_ONLY |= {
    name: (2, getattr(ca, name), None) for name in "atan2 hypot fmod copysign remainder".split()
}
TESTS = {test.__name__: (2, test, _pyomo_test(test)) for test in _RELATIONS}
TESTS |= {
    f"between {strict}": (
        3,
        lambda a, b, c, s=strict: ca.logic_and(
            a < b if s[0] else a <= b, b < c if s[1] else b <= c
        ),
        lambda *sides, s=strict: relational_expr.RangedExpression(sides, s),
    )
    for strict in ((False, False), (False, True), (True, False), (True, True))
}
LOGIC = {"and": (2, ca.logic_and, None), "or": (2, ca.logic_or, None)}
_TABLE = OPERATIONS | CASADI_ONLY | TESTS | LOGIC
_SPECIAL = (0.0, 1.0, -1.0, 2.0, 0.5, 3.0)


@dataclass(eq=False)
class Node:
    op: str
    value: float  # NaN where it is undefined
    arguments: tuple = ()
    index: int = 0  # of a variable or parameter
    steepness: float = 0.0  # bounds the slopes, and so how far rounding is amplified
    size: int = 1  # as a tree


def _number(name, *values):
    return float(_TABLE[name][1](*map(float, values)))


class Model:
    """`outputs` are the objective and the constraints. Every second parameter is a fixed Var."""

    def __init__(self, seed, variables=None, instances=None):
        self.rng = rng = random.Random(seed)
        self.is_casadi_only = seed % 4 == 3
        self.operations = list(OPERATIONS | CASADI_ONLY if self.is_casadi_only else OPERATIONS)
        self.operations += 4 * list(_BINARY)
        self.x = [self._leaf("x", k) for k in range(variables or rng.randint(1, 14))]
        self.p = [self._leaf("p", k) for k in range(rng.randint(1, 4))]
        self.shared, terms, self.outputs = [], [], []
        for _ in range(rng.randint(1, 3)):
            recipe, depth, use = rng.random(), rng.randint(0, 4), rng.random()
            count = instances or rng.choice((1, 2, 3, 5))
            made = [self._instance(recipe, k, depth) for k in range(count)]
            (terms if use < 0.5 else self.outputs).extend(made)
            self.shared += rng.sample(made, 1)
        self.outputs.insert(0, self._sum([self.apply("mul", self.x[0], self.x[-1]), *terms]))
        self.outputs += [self.apply("add", rng.choice(self.x), node) for node in self.shared[:1]]

    def _leaf(self, kind, index):
        rng = self.rng
        value = rng.choice(_SPECIAL) if rng.random() < 0.3 else rng.uniform(-2, 2)
        return Node(kind, value, index=index, steepness=1.0)

    def _instance(self, recipe, k, depth):
        self.recipe, self.k, self.local = random.Random(recipe), k, []
        return self._expression(depth)

    def _operand(self):
        recipe, rng, x = self.recipe, self.rng, self.x
        kind, pick = recipe.random(), recipe.randrange(1000)
        for share, make in (
            (0.30, lambda: x[(self.k + pick % 3) % len(x)]),
            (0.40, lambda: rng.choice(x)),
            (0.45, lambda: x[pick % len(x)]),
            (0.55, lambda: self.p[(self.k * (pick % 2) + pick) % len(self.p)]),
            (0.62, lambda: Node("const", _SPECIAL[pick % len(_SPECIAL)])),
            (0.70, lambda: Node("const", rng.choice((*_SPECIAL, rng.uniform(-2, 2))))),
            (0.85, lambda: (self.local or x)[pick % len(self.local or x)]),
            (0.90, lambda: rng.choice(self.local or x)),
            (1.00, lambda: rng.choice(self.shared or x)),
        ):
            if kind < share:
                return node if (node := make()).size < 300 else x[0]
        raise AssertionError

    def _expression(self, depth):
        if depth <= 0:
            return self._operand()
        recipe, kind = self.recipe, self.recipe.random()
        if kind < 0.10:
            count = recipe.choice((3, 4, 12, 13))
            node = self._sum([self._expression(depth - 3 + (count < 5)) for _ in range(count)])
        elif kind < 0.20:
            node = self._switch(depth)
        elif kind < 0.25:
            node = self._dropped(depth)
        elif kind < 0.30:
            inner = self._expression(depth - 1)
            node = Node("named", inner.value, (inner,), 0, inner.steepness, inner.size + 1)
        elif kind < 0.40:
            exponent = recipe.choice((None, None, 2.0, 3.0, -1.0, -2.0, 0.5, 1.5))
            exponent = Node("const", exponent or self.rng.choice((0.0, 1.0, 2.0, 3.0, 4.0)))
            node = self.apply("pow", self._expression(depth - 1), exponent)
        else:
            name = recipe.choice(self.operations)
            node = self.apply(name, *(self._expression(depth - 1) for _ in range(_TABLE[name][0])))
        self.local.append(node)
        return node

    def _sum(self, terms):
        value, steepness = sum(t.value for t in terms), sum(t.steepness for t in terms)
        return Node("sum", value, tuple(terms), 0, steepness, 1 + sum(t.size for t in terms))

    def apply(self, name, *arguments):
        """The operation, if it is smooth and moderate here; else its first argument."""
        values, steepness = [node.value for node in arguments], 0.0
        if name == "pow" and values[0] == 0 and arguments[1].op not in ("const", "p"):
            return arguments[0]  # its slope in the exponent is 0·log(0)
        try:
            value = _number(name, *values)
            for k, node in enumerate(arguments):
                if node.op == "const" and (name == "pow" or name in TESTS):
                    continue
                near = [
                    _number(name, *values[:k], values[k] + h, *values[k + 1 :])
                    for h in (-0.02, -1e-4, 1e-4, 0.02)
                ]
                if not abs(near[1] + near[2] - 2 * value) < 1e-5 or not np.isfinite(near).all():
                    return arguments[0]
                steepness += (abs(near[2] - near[1]) / 2e-4 + 0.1) * node.steepness
        except (ArithmeticError, TypeError):
            return arguments[0]
        if not (abs(value) < 100 and steepness < 1e3):
            return arguments[0]
        return Node(name, value, arguments, 0, steepness, 1 + sum(node.size for node in arguments))

    def _undefined(self):
        """Something without a value, or with one but no slope, under more operations."""
        recipe, x = self.recipe, self.x[self.k % len(self.x)]
        name, shift = recipe.choice((("log", 1), ("sqrt", 1), ("log", 0), ("sqrt", 0)))
        node = Node(name, math.nan, (Node("sub", 0, (x, Node("const", x.value + shift))),))
        for _ in range(recipe.choice((0, 1, 3))):
            other, name = self._expression(1), recipe.choice(("mul", "add"))
            node = Node("sin", math.nan, (Node(name, math.nan, (node, other)),))
        return node

    def _switch(self, depth):
        recipe = self.recipe
        name = recipe.choice(list(TESTS))
        sides = [self._expression(depth - 2) for _ in range(TESTS[name][0])]
        test = self.apply(name, *sides)
        if test is sides[0]:
            test = Node("le", 1.0, (self.x[0], Node("const", 9.0)))
        if self.is_casadi_only and recipe.random() < 0.3:
            name, other = (
                recipe.choice(list(LOGIC)),
                Node("lt", 0.0, (self.x[-1], Node("const", -9))),
            )
            test = Node(name, _number(name, test.value, 0), (test, other))
        live = self._expression(depth - 1)
        dead = self._undefined() if recipe.random() < 0.5 else self._expression(depth - 1)
        branches = (live, dead) if test.value else (dead, live)
        return Node("if", live.value, (test, *branches), 0, live.steepness, live.size + 1)

    def _dropped(self, depth):
        """A live expression, plus an undefined one with a zero coefficient."""
        live, way, p = (
            self._expression(depth - 1),
            self.recipe.randrange(5),
            self.rng.choice(self.p),
        )
        zero = Node("sub", 0.0, (p, Node("const", p.value))) if p.value else p
        if way == 0:
            zero = Node("const", 0.0)
        elif way == 1:
            zero = Node("mul", 0.0, (zero, self.x[0]))
        name = "truediv" if way == 2 else "mul"
        term = Node(name, 0.0, (zero, self._undefined())[:: -1 if way == 3 else 1])
        return Node("dropped", live.value, (live, term), 0, live.steepness, live.size + 1)

    def _built(self, leaves, operation, is_live):
        """With `is_live`, only what counts at the point, so that nothing is undefined."""
        built = {}

        def build(node):
            if node not in built:
                if node.op in ("x", "p", "const"):
                    built[node] = leaves(node)
                elif is_live and node.op == "if":
                    built[node] = build(node.arguments[1 if node.arguments[0].value else 2])
                elif is_live and node.op == "dropped":
                    built[node] = build(node.arguments[0])
                else:
                    built[node] = operation(node.op, *map(build, node.arguments))
            return built[node]

        return [build(node) for node in self.outputs]

    def in_casadi(self, kind=ca.SX, is_live=False):
        x, p = kind.sym("x", len(self.x)), kind.sym("p", len(self.p))
        symbols = {"x": ca.vertsplit(x), "p": ca.vertsplit(p)}

        def leaves(node):
            return kind(node.value) if node.op == "const" else symbols[node.op][node.index]

        def operation(name, *arguments):
            if name in ("named", "dropped"):  # to CasADi, zero times undefined is undefined
                return arguments[0]
            if name == "sum":
                return reduce(operator.add, arguments)
            return (ca.if_else if name == "if" else _TABLE[name][1])(*arguments)

        f, *g = self._built(leaves, operation, is_live)
        return {"x": x, "p": p, "f": ca.densify(f), "g": ca.densify(ca.vcat(g))}

    def in_pyomo(self, is_live=False):
        """A model with `x` and a list `parameters`, and its outputs."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.x)), initialize=dict(enumerate(self.point.tolist())))
        data = dict(enumerate(self.parameters.tolist()))
        m.p, m.q = pyo.Param(data, initialize=data, mutable=True), pyo.Var(data, initialize=data)
        m.q.fix()
        m.parameters, m.named = [(m.q if k % 2 else m.p)[k] for k in data], pyo.Expression(pyo.Any)

        def leaves(node):
            return (
                node.value
                if node.op == "const"
                else (m.x if node.op == "x" else m.parameters)[node.index]
            )

        def operation(name, *arguments):
            if name == "named":
                return m.named.add(len(m.named), arguments[0])
            if name in ("sum", "dropped"):
                return sum(arguments)
            return (pyo.Expr_if if name == "if" else _TABLE[name][2])(*arguments)

        return m, self._built(leaves, operation, is_live)

    @property
    def point(self):
        return np.array([node.value for node in self.x])

    @property
    def parameters(self):
        return np.array([node.value for node in self.p])
