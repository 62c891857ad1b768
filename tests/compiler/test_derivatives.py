"""The table of derivatives, against derivatives that are worked by hand or taken from SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.derivatives import NoDerivative, chain, has_rule, partials, pull_back
from epiloom.compiler.ir.desugar import expand
from epiloom.compiler.ir.evaluate import CELL_BY_CELL, Evaluator
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op, apply

X, Y = (Expr(Op.NAME, data=name) for name in "xy")
#: Closed forms in float64 agree to a few roundings.
ROUNDING = 1e-13


def differentiate(node, tangents):
    """Return an expression's derivative by the chain rule, given those of its inputs."""
    if node in tangents or not node.args:
        return tangents.get(node, ZERO)
    if node.op is Op.CALL:
        return differentiate(expand(node), tangents)
    inner = [differentiate(argument, tangents) for argument in node.args]
    if node.op is Op.IF:
        return ex.choose(node.args[0], *inner[1:])
    return inner[0] if node.op is Op.NAMED else ex.sum_of(map(chain, inner, partials(node)))


def _at(value, x, y=0.0):
    """Return an expression's value at one point."""
    return Evaluator({"x": ex.number(x), "y": ex.number(y)})(value).item()


@pytest.mark.parametrize("op", [op for op in CELL_BY_CELL if has_rule(Expr(op)) and op is not Op.IF])
@pytest.mark.parametrize("point", [(0.7, 2.3), (3.4, 1.2)])
def test_each_rule_agrees_with_central_differences(op, point):
    unary = "negate exp expm1 log log1p sqrt abs floor sin cos logistic not month_start"
    node = apply(op, *(X, Y)[: 1 if op.value in unary.split() else 2])
    if op in (Op.AND, Op.OR, Op.NOT):
        node = apply(op, *(apply(Op.LESS, argument, ONE) for argument in node.args))
    for name, shift in zip((X, Y), 1e-5 * np.eye(2), strict=True):
        expected = (_at(node, *(point + shift)) - _at(node, *(point - shift))) / 2e-5
        # The differences have an error of about 1e-10, from their step and from rounding alike.
        assert _at(differentiate(node, {name: ONE}), *point) == pytest.approx(expected, rel=1e-8, abs=1e-9)


def test_every_operation_that_a_spec_can_write_has_a_rule():
    assert {op for op in CELL_BY_CELL if not has_rule(Expr(op))} == {Op.DIGAMMA, Op.CHAIN}


@pytest.mark.parametrize("z", [-30, -3, 0, 0.5, 8])
def test_the_derivative_of_normal_cdf_is_the_normal_density(z):
    slope = differentiate(Expr(Op.CALL, (X,), data="normal_cdf"), {X: ONE})
    # Differentiating a polynomial of degree 20 multiplies its error of 4e-16 by up to 20 ** 2.
    assert _at(slope, z) == pytest.approx(stats.norm.pdf(z), rel=1e-12, abs=0)


def test_the_logistic_keeps_its_digits_in_the_upper_tail():
    slope = _at(differentiate(apply(Op.LOGISTIC, X), {X: ONE}), 50)
    assert slope == pytest.approx(special.expit(50) * special.expit(-50), rel=ROUNDING, abs=0)


def test_a_branch_that_is_not_chosen_adds_nothing_though_it_is_not_finite():
    guarded = ex.choose(apply(Op.GREATER, Y, ZERO), X * apply(Op.LOG, Y), X * X)
    assert _at(differentiate(guarded, {X: ONE}), 3, -1) == 6
    by_product = pull_back(guarded, ONE)[1]
    assert _at(pull_back(guarded.args[1], by_product)[0], 3, -1) == 0


@pytest.mark.parametrize("value", [X / X, apply(Op.SQRT, X), apply(Op.POWER, X, Y)])
def test_an_empty_stratum_has_a_finite_derivative(value):
    assert [_at(differentiate(value, {name: ONE}), 0, 0.9) for name in (X, Y)] == [0, 0]


def test_an_operation_without_a_rule_is_refused():
    with pytest.raises(NoDerivative):
        partials(apply(Op.DIGAMMA, Y))
