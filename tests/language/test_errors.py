import pytest

from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.language import parse

BASE = "latent: xi\nx1 = xi + t\nx2 = a*xi + b\n"


def message_and_marked(caught):
    """The first line of an error, and the text above its carets."""
    message, line, carets = str(caught.value).split("\n")
    return message, line[carets.index("^") : len(carets)]


def test_an_error_shows_the_file_the_line_and_the_place():
    with pytest.raises(ModelError) as caught:
        parse("# first\r\n\r\n\ty = a*x + sqr(z)", "m.sem")
    first, *rest = str(caught.value).split("\n")
    assert first.startswith("m.sem, line 3: There is no function 'sqr'. Did you mean 'sqrt'?")
    assert rest == ["    y = a*x + sqr(z)", "              ^^^"]


@pytest.mark.parametrize(
    ("text", "marked", "part"),
    [
        ("y = 2x", "2x", "write '2*x'"),
        ("y = 2(x + a)", "2(", "write '2*('"),
        ("y = a*Q 1", "Q 1", "backticks"),
        ("y = a(x + 1)", "a", "write 'a*(...)'"),
        ("y = ln(x)", "ln", "Write log(x)"),
        ("y = exp(x, 1)", "exp(x, 1)", "one argument"),
        ("y = max(x)", "max(x)", "two or more"),
        ("y = (a + x\nz = b", "(", "never closed"),
        ("y = a + x)", ")", "closes no bracket"),
        ("y = a*x +", "+", "missing after"),
        ("y = a*x +\nz = b", "=", "own line"),
        ("y = 0,5*x", "0,5", "0.5"),
        ("start: a = 0,5", "0,5", "0.5"),
        ("y = a*x²", "²", "'^2'"),
        ("y = a*x[1]", "[", "round brackets"),
        ("y = a*x:z", ":", "'x*z'"),
        ("y = a*`x", "`", "second backtick"),
        ("y = a € x", "€", "euro sign"),
        ("model <- '", "'", "between the quotes"),
        ("y = 9^9^9^9*x", "^", "not a finite number"),
        ("y = x + 1/0", "/", "not a finite number"),
        ("y = x + 0*log(0)", "log(0)", "not a finite number"),
        ("y = 1e999*x", "1e999", "not a finite number"),
        ("y = x/(1 - 1)", "/", "divides by zero"),
        ("mean(xi) = 0", "mean(xi) = 0", "Write '=='"),
        ("parameters: a, b, t; a = b", "a = b", "Write '=='"),
        ("a != b", "!=", "Use '=='"),
        ("a =< b", "=<", "'<='"),
        ("1 <= a <= 0", "1 <= a <= 0", "No value"),
        ("1 <= 2", "1 <= 2", "nothing to estimate"),
        ("a >= 0 penalty -1", "penalty -1", "positive number"),
        ("y = a penalty 1", "y = a penalty 1", "Only a constraint"),
        ("k: a == b", "k:", "Only an equation"),
        ("x1: y = a", "x1", "Two equations"),
        ("var(error(x3)) == 1", "x3", "The labels are x1, x2"),
        ("latent: eta", "eta", "in no equation"),
        ("latents: eta", "latents:", "Did you mean 'latent'"),
        ("center all", "center", "colon is missing"),
        ("center:", "center:", "lists nothing"),
        ("center: xj", "xj", "Did you mean 'xi'"),
        ("normalize: xi = 1", "normalize: xi = 1", "no value"),
        ("start: aa = 1", "aa", "Did you mean 'a'"),
        ("start: a = b", "a", "must be a number"),
        ("equal: loading", "loading", "Did you mean 'loadings'"),
        ("k := a*bb", "bb", "Did you mean 'b'"),
        ("k := a; k := b", "k", "defined twice"),
        ("k := k + a", "k", "in terms of itself"),
        ("x3 + x4", "x3 + x4", "not a statement"),
        ("y = |x|", "|", "abs"),
        ("f <~ x + z", "<~", "formative"),
        ("y ~*~ y", "~*~", "scaling factors"),
        ("level: 1", "level:", "multilevel"),
        ("group: 1", "group:", "group="),
        ('efa("e")*f + efa("e")*g =~ y1 + y2', "efa", "exploratory"),
        ("y ~ x z", "x z", "'x + z'"),
        ("y ~ x - z", "-", "joined by '+'"),
        ("y ~ x^2", "^", "write an equation"),
        ("y ~ log(x)", "x", "write an equation"),
        ("y ~ x*2", "2", "modifier stands first"),
        ("y ~ xi*z", "xi*z", "'xi:z'"),
        ("y ~ k*l*z", "l", "second label"),
        ("y ~ 1*z + 2*z", "2", "second fixed value"),
        ("y ~ y", "y", "cannot explain itself"),
        ("y ~ c(1, 2)*x + c(1, 2, 3)*z", "c(1, 2, 3)", "one entry per group"),
        ("f =~ y1 + y2 + y2", "y2", "already has 'f=~y2'"),
        ("f =~ y1 + y2:y3", "y2:y3", "only be a predictor"),
        ("x1 ~ z", "z", "explained both"),
    ],
)
def test_errors_that_need_no_data(text, marked, part):
    with pytest.raises(ModelError) as caught:
        parse(BASE + text)
    message, found = message_and_marked(caught)
    assert part in message
    assert found == marked


@pytest.mark.parametrize("text", ["", "# nothing", "y ~~ x", "a >= 0"])
def test_a_model_needs_an_equation(text):
    with pytest.raises(ModelError, match="no equation"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "marked", "part"),
    [
        ("incom = a*xi", "incom", "Did you mean 'income'"),
        ("log(incom) = a*xi", "incom", "Did you mean 'income'"),
        ("f =~ y1 + incom", "incom", "Did you mean 'income'"),
        ("y ~ incom", "incom", "Did you mean 'income'"),
        ("cov(xi, incom) == 0", "incom", "Did you mean 'income'"),
        ("a = b", "a = b", "write '=='"),
        ("a + b = 1", "a + b = 1", "write '=='"),
        ("y = a*Income", "Income", "ignore_case=True (--ignore-case)"),
        ("y = a*Q1", "Q1", "'parameters:'"),
        ("parameters: a, b, t; y = c*x", "c", "add it to 'parameters:'"),
    ],
)
def test_missing_columns(spec_of, text, marked, part):
    with pytest.raises(DataError) as caught:
        spec_of(BASE + text)
    message, found = message_and_marked(caught)
    assert isinstance(caught.value, ModelError)
    assert part in message
    assert found == marked


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("aa >= 0", "no equality of its own"),
        ("xi == incom", "Did you mean 'income'"),
        ("u + v == a", "no equality of its own"),
        ("`y~q` == 0", "no equality of its own"),
        ("x >= 0", "only columns"),
        ("mean(2*a) == 0", "must name a latent"),
        ("k := xi - a", "for every case"),
        ("k := mean(xi); y = k*x", "cannot stand in a fitted equation"),
        ("k := 0; y = log(k)*x", "not a finite number"),
        ("y = z*x; start: z = 1", "a column of the data"),
        ("start: a = 1, a = 2", "two start values"),
        ("uncorrelated: latents", "no pair"),
        ("y ~ z*x; y1 = z*xi", "ambiguous"),
        ("y = a; y = b; y ~~ x1", "Several equations"),
        ("y ~ x; y ~~ -1*y", "cannot be negative"),
        ("f =~ l*y1 + y2; l >= 0", "fixed numbers"),
        ("a + b = 0*y + t", "multiplied by 0"),
        ("f =~ 0*y1", "multiplied by 0"),
        ("f =~ y1 + y2; 0 <= f <= 1", "'f ~ 1'"),
        ("f =~ y1 + y2; f ~ 1; center: f", "Keep one"),
    ],
)
def test_errors_that_need_the_columns(spec_of, text, part):
    with pytest.raises(ModelError) as caught:
        spec_of(BASE + text)
    assert part in message_and_marked(caught)[0]


@pytest.mark.parametrize(
    ("text", "columns", "part"),
    [
        ("AB = a", ["ab", "Ab"], "'ab' or 'Ab'"),
        ("y = X*x", ["y", "x"], "Spell it one way"),
        ("q1_1 = a", ["q11"], "no column 'q1_1'"),
    ],
)
def test_ignore_case_does_not_guess(spec_of, text, columns, part):
    with pytest.raises(ModelError, match=part):
        spec_of(text, columns, ignore_case=True)
