import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.expressions.expression import Expression
from gmsfem_dolfinx.expressions.parser import MAX_LENGTH, MAX_NESTING, MAX_ROW
from gmsfem_dolfinx.expressions.separation import MAX_TERMS

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

X, Y, Z, T = 0.3, -1.25, 2.0, 0.7
POINTS = np.random.default_rng(0).uniform(-1, 2, (3, 7))


def value(text):
    return Expression(text)([[X], [Y], [Z]], T).item()


def recombine(pairs, t, points=POINTS):
    return sum(g.at_times(t) * h(points) for g, h in pairs)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x + 10*y + 100*z + 1000*t", X + 10 * Y + 100 * Z + 1000 * T),
        ("1 + 2*3^2", 19),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("(2^3)^2", 64),
        ("2^-1", 0.5),
        ("-7 % 3 * 2", 4),
        ("0 < x < 0.5", 1),
        ("1 < x < 0.5", 0),
        ("(x > 0) + (z > 0) - (y > 0)", 2),
        ("2 and 3", 1),
        ("0 or y", 1),
        ("not x", 0),
        ("where(y > 0, log(y), 5)", 5),
        ("min(x, y, z) + max(0,5*x)", Y + 5 * X),
        ("atan2(y, x) + hypot(x, y, z)", math.atan2(Y, X) + math.hypot(X, Y, Z)),
        ("sign(y) * abs(y) + log(e)", Y + 1),
        ("  x\n  + 1\t", X + 1),
        ("1e−2 × π\u00a0– x", 0.01 * math.pi - X),
        ("9**9**9", math.inf),
        ("1" + "0" * 400, math.inf),
        ("-1/0", -math.inf),
        ("(-8)**0.5", math.nan),
    ],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected, nan_ok=True)


def test_functions_agree_with_math():
    names = "sqrt exp log log10 floor ceil erf erfc sin cos tan sinh cosh tanh"
    for name in f"{names} asin acos atan asinh acosh atanh".split():
        argument = 1.3 if name == "acosh" else 0.3
        assert value(f"{name}({argument})") == pytest.approx(getattr(math, name)(argument)), name


@pytest.mark.parametrize("text", ["2", "x", "t > 0", "erf(x)"])
@pytest.mark.parametrize("n", [0, 7])
def test_result_is_a_new_float64_array_with_one_value_per_point(text, n):
    result = Expression(text)(POINTS[:, :n])
    assert (result.shape, result.dtype) == ((n,), np.float64)
    assert result.flags.writeable and not np.shares_memory(result, POINTS)


def test_attributes_survive_pickling():
    expression = pickle.loads(pickle.dumps(Expression("pi * z^t")))
    assert (expression.text, expression.variables) == ("pi * z^t", {"z", "t"})


def test_at_times():
    assert Expression("t^-1").at_times([1, 2]).tolist() == [1, 0.5]
    assert Expression("3").at_times([1, 2]).tolist() == [3, 3]
    with pytest.raises(InputError, match="t only, not on y"):
        Expression("t*y").at_times([0])


def test_transposed_points_are_refused():
    with pytest.raises(InputError, match=r"\(3, n\)"):
        Expression("x")(POINTS.T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        (1.5, "must be text"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("ln(x)", "Did you mean 'log'"),
        ("pii", "Did you mean 'pi'"),
        ("X", "Did you mean 'x'"),
        ("sin", "is a function"),
        ("1,5", "0.5, not 0,5"),
        ("1,05*x", "0.5, not 0,5"),
        ("exp(-0,5*x)", "0.5, not 0,5"),
        ("max(x, 0,5)", "ambiguous"),
        ("where(x, 1)", "3 arguments, not 2"),
        ("min(x)", "2 or more"),
        ("2x", "operator is missing"),
        ("2(x + 1)", "operator is missing"),
        ("pi(x + 1)", "operator is missing"),
        ("sin(x", "brackets"),
        ("f = x", "right-hand side"),
        ("1e5 +", "ends too early"),
        ("x + * y", r"from '\* y' on"),
        ("x²", r"x\^2"),
        ("x[0]", "x, y, z"),
        ("(x > 0) & (y > 0)", "'and'"),
        ("x # + 1", "'#'"),
        ("np.sin(x)", "no prefix"),
        ("1 if x else 2", "where"),
        ("2j", "not real arithmetic"),
        ("open(1)", "Unknown function"),
        ("x is y", "not real arithmetic"),
    ],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)


def test_limits_are_as_stated():
    assert value("+".join("1" * MAX_ROW)) == MAX_ROW
    assert value("abs(" * MAX_NESTING + "y" + ")" * MAX_NESTING) == -Y
    for text in [
        "+".join("1" * (MAX_ROW + 1)),
        "+".join("1" * 40_000),
        "abs(" * (MAX_NESTING + 1) + "y" + ")" * (MAX_NESTING + 1),
        "(" * 5000 + "1" + ")" * 5000,
        "-" * 50_000 + "1",
        "2^" * 20_000 + "2",
        "1" + " " * MAX_LENGTH,
    ]:
        with pytest.raises(InputError, match="An expression may") as refusal:
            Expression(text)
        assert len(str(refusal.value)) < 300


def test_200_gaussians_with_one_time_factor_are_one_pair():
    centres = np.linspace(0, 1, 200)
    whole = Expression(" + ".join(f"sin(t)*exp(-((x - {c})^2 + y^2)/0.5)" for c in centres))
    x, y, _ = POINTS
    expected = math.sin(T) * sum(np.exp(-((x - c) ** 2 + y**2) / 0.5) for c in centres)
    assert whole(POINTS, T) == pytest.approx(expected)
    assert len(whole.separate()) == 1
    assert recombine(whole.separate(), T) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("sin(pi*t) * exp(-x/100)", 1),
        ("1 + cos(t)", 1),
        ("2*t*sin(t)*x - y*sin(t)*t/3", 1),
        ("-(x + t) * (y - t)", 3),
        ("(x + t) / (y * (1 + t))", 2),
        ("(x - t)^3", 4),
        ("(x * (t + 1))^-2", 1),
        ("exp(-t - x^2)", 1),
        ("e^(-((x - 0.5)^2 + (t - 1)^2) / 0.1)", 1),
        ("where(t > 0, x/t, 0)", 1),
        ("where(x > 0, t*log(x), y)", 2),
        ("where(t < 1 and x > 0 and y > 0, 3, 0)", 1),
        ("where(x > 0 and t < 1, t, y)", 3),
        ("t and x", 1),
        ("where(t < x, 1, 0)", None),
        ("where(t < 1 or x > 0, 1, 0)", None),
        ("sin(x - t)", None),
        ("1 / (x + t)", None),
        ("(x * t)^0.5", None),
        ("exp(-x^2 * t)", None),
        ("exp(x - t)", None),  # inf times 0 at x = t = 1000
        ("exp(t - x^2)", None),
        ("exp(800 - t - x^2)", None),
    ],
)
def test_separation(text, count):
    whole = Expression(text)
    pairs = whole.separate()
    assert (None if pairs is None else len(pairs)) == count
    for t in (0, 0.7, 3) if pairs else ():
        assert recombine(pairs, t) == pytest.approx(whole(POINTS, t), rel=1e-10)


def test_without_t_the_pair_is_one_and_the_expression():
    whole = Expression("x + 1")
    [(g, h)] = whole.separate()
    assert g.at_times(5.0) == 1 and h is whole


def test_separation_gives_up_before_it_grows_large():
    def waves(count):
        return Expression(" + ".join(f"sin({k}*t)*x" for k in range(count)))

    assert len(waves(MAX_TERMS).separate()) == MAX_TERMS
    assert waves(MAX_TERMS + 1).separate() is None
    assert Expression("(" * 40 + "x*t" + ")^4" * 40).separate() is None


def formulas(leaves, *templates):
    def grow(parts):
        return st.builds(str.format, st.sampled_from(templates), parts, parts)

    return st.recursive(st.sampled_from(leaves.split()), grow, max_leaves=12)


_UNBRACKETED = [f"{{}} {symbol} {{}}" for symbol in ["+", "-", "*", "/", "%", "<", ">=", "=="]]


@seeded
@given(formulas("x y z t 2.0 0.1 pi", *_UNBRACKETED, "({})", "-{}", "min({}, {})", "abs({})"))
def test_agrees_with_python(text):
    try:
        expected = eval(text, {"x": X, "y": Y, "z": Z, "t": T, "pi": math.pi})
    except ZeroDivisionError:
        assume(False)
    assert value(text) == expected


@seeded
@given(
    formulas(
        "x y t 2 0 cos(t) sin(z) exp(-t-x^2)",
        *["({} + {})", "({} - {})", "{} * {}", "(-{})", "({})^2", "{} / ((2 + t) * (3 + x))"],
        *["where(t < 1, {}, {})", "where(y > 0, {}, {})", "where(t > 1 and x < 1, {}, {})"],
    )
)
def test_separated_form_equals_the_whole(text):
    whole = Expression(text)
    pairs = whole.separate()
    assume(pairs is not None)
    assert all(g.variables <= {"t"} and "t" not in h.variables for g, h in pairs)
    reread = [(Expression(g.text), Expression(h.text)) for g, h in pairs]
    for t in (0.0, 0.4, 1.5):
        assert recombine(pairs, t) == pytest.approx(whole(POINTS, t), rel=1e-8, abs=1e-8)
        assert np.array_equal(recombine(reread, t), recombine(pairs, t))


_TOKENS = "x t 1 0 1e999 . , ( ) * ^ / - < = % not and if in exp( max( where( lambda None ... j"


@seeded
@given(st.text() | st.lists(st.sampled_from([" ", *_TOKENS.split()]), max_size=9).map("".join))
def test_any_text_gives_values_or_an_input_error(text):
    try:
        expression = Expression(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert expression(POINTS).shape == (7,)
        assert expression.separate() != []
