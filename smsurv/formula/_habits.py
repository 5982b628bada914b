"""Spellings from R, Stata and patsy, and what to write in their place."""

import re
from itertools import pairwise

from formulaic.parser.algos.tokenize import tokenize

from smsurv.formula._syntax import without_quoted

_FUNCTIONS_BY_ADVICE = {
    "Write C(x).": "factor as_factor ordered catg category",
    "Write C(x, Treatment('reference level')).": "relevel fct_relevel",
    "For a natural spline write s(x), or s(x, k=4, fx=True) with no penalty.": (
        "ns nsk rcs nsx naturalSpline smf lo spline"
    ),
    "Write s(x, bs='ps').": "pspline",
    "Write te(x, z) or ti(x, z).": "tensor tint t2",
    "Write poly(x, 2).": "pol",
    "Pass groups='id' to from_formula, or cov_type='cluster' and cov_kwds={'groups': 'id'} to "
    "fit. For a shared random effect, write frailty(id).": "cluster",
    "For an effect that varies with time, write x + x:log(t) or x + s(t, by=x).": (
        "tt nph tvc timevar"
    ),
    "Write the covariate alone: its effect is constant.": "const prop",
    "Write strata(g).": "strat",
    "Write re(g).": "rd ridge",
    "Pass terminal='column' to from_formula.": "terminal",
    "Pass weights='column' to from_formula.": "weights",
    "Write np.where(condition, a, b).": "ifelse if_else cond where",
    "Write np.select([conditions], [values]).": "case_when",
    "Write a list: [1, 2, 3].": "c",
    "Write np.arange(start, stop, step) or np.linspace(first, last, size).": "seq",
    "Write pd.cut(x, [breaks]), or pwc(t, breaks=[...]) for time.": "cut cut2",
    "Write a:b, or strata(a, b).": "interaction",
    "Write np.minimum(a, b) or np.maximum(a, b).": "pmin pmax",
    "Write log(x).": "ln",
    "Write x.isna().": "missing mi isna",
    "Write x.fillna(value).": "coalesce replace_na",
    "Write x.isin([1, 2]) or x.between(1, 2).": "inlist inrange between",
    "Write x.mean(), x.median(), x.std() or x.quantile(0.5).": "mean median sd quantile",
    "Write np.floor(x), np.ceil(x), np.sign(x), np.log1p(x) and so on.": (
        "floor ceiling ceil trunc sign log1p sin cos"
    ),
}
_ADVICE_FOR_FUNCTION = {
    name: advice for advice, names in _FUNCTIONS_BY_ADVICE.items() for name in names.split()
}

_CONSTANTS = {
    "TRUE": "True",
    "T": "True",
    "true": "True",
    "FALSE": "False",
    "F": "False",
    "false": "False",
    "NULL": "None",
    "NA": "np.nan",
    "NaN": "np.nan",
    "Inf": "np.inf",
    "pi": "np.pi",
    "_t": "t",
}

_ADVICE_FOR_ARGUMENT = {
    "df": "The number of knots is k.",
    "type": "For censoring on the left or in an interval, write Interval(left, right).",
    "time2": "Write Surv(start, stop, event), or Interval(left, right) for interval censoring.",
    "origin": "Subtract the origin from the times.",
    "entry": "For late entry, write Surv(entry, time, event).",
    "distribution": "The distribution is dist='gamma' or dist='lognormal'.",
    "sp": "Pass smoothing= to fit.",
    "xt": "For a map, write s(area, bs='mrf', neighbors=graph).",
    "neighbours": "It is spelt neighbors.",
}

# Patterns that Python cannot read, or reads as something else.
_ADVICE_FOR_PATTERN = {
    r"%in%\s*(c\s*\(|\[|\d)|\w\([^()]*%in%": "Write x.isin([1, 2]).",
    r"&&|\|\|": "Write (a > 1) & (b > 1), or | for either.",
    r"!(?!=)": "Write ~ for not, as in I(~(a > 1)), or x.notna() for !is.na(x).",
    r"(?<![\w.])is\.na\(": "Write x.isna().",
    r"(?<![\w.])as\.(factor|ordered|character)\(": "Write C(x).",
    r"(?<![\w.])as\.(numeric|integer|double|logical)\(": "Write x.astype(float).",
    r"(?<![\w.])frailty\.\w+\(": "Write frailty(g, dist='gamma') or frailty(g, dist='lognormal').",
    r"(?<![\w.])contr\.(treatment|sum|helmert|poly)\(\d": "Write C(x, contr.sum), with no size.",
    r"%%|%/%": "Write % for a remainder and // for a whole quotient, inside I().",
    r"\w\$\w": "Write the column's name alone.",
    r"\w::\w": "Write the function's name alone.",
    r"\w\s*#+\s*\w": "Write a:b for a#b, and a*b for a##b.",
}


def advice_for_function(name: str) -> str:
    """What to write for a function that is not defined; empty if nothing is known."""
    return _ADVICE_FOR_FUNCTION.get(name, "")


def advice_for_argument(name: str | None) -> str:
    """What to write for a keyword that one of our terms does not take."""
    return _ADVICE_FOR_ARGUMENT.get(name or "", "")


def advice_for_name(name: str) -> str:
    """What to write for a name that is neither a column nor a variable."""
    if name in _CONSTANTS:
        return f"If it is no column, write {_CONSTANTS[name]}."
    stata = re.fullmatch(r"(i|ib?\d+|c)\.(\w+)", name)
    if stata is None:
        return ""
    return f"Write {stata[2]}." if stata[1] == "c" else f"For a factor, write C({stata[2]})."


def check_spelling(text: str) -> None:
    """Refuse the terms that would be misread, or not read at all."""
    bare = without_quoted(text)
    for pattern, advice in _ADVICE_FOR_PATTERN.items():
        if re.search(pattern, bare):
            raise ValueError(f"Cannot read {text!r}, as a formula is Python. {advice}")
    _check_precedence(text, bare)
    tokens = list(tokenize(text))
    _check_operators(text, tokens)
    _check_squares(tokens)


def _check_precedence(text: str, bare: str) -> None:
    """Refuse ``age > 60 & male``, which Python reads as ``age > (60 & male)``."""
    # For each open bracket, the kinds of operator met since its last comma.
    brackets: list[set[str]] = [set()]
    for symbol in re.findall(r"[=!]=|[<>&|,()\[\]{}]", bare):
        if symbol in ("(", "[", "{"):
            brackets.append(set())
        elif symbol in (")", "]", "}"):
            brackets = brackets[:-1] or [set()]
        elif symbol == ",":
            brackets[-1].clear()
        else:
            brackets[-1].add("logical" if symbol in ("&", "|") else "comparison")
        if len(brackets[-1]) == 2:
            raise ValueError(
                f"In {text!r}, & and | are applied before a comparison. Put each comparison in "
                "parentheses: I((age > 60) & (sex == 'male'))."
            )


def _check_operators(text: str, tokens: list) -> None:
    """Refuse the operators that formulaic would read in a way that nobody means."""
    for before, token in pairwise(tokens):
        if token.kind.value != "operator":
            continue
        if "|" in token.token:
            raise ValueError(
                f"The operator | in {text!r} is not supported. For an effect shared by the rows "
                "of a group g write frailty(g), or re(g) and re(g, x) for large groups."
            )
        if token.token.startswith(("**", "^")) and before.token != ")":
            raise ValueError(
                f"In a formula, {before.token}{token.token}2 would mean {before.token} alone. "
                f"For a power, write I({before.token}**2)."
            )
        if token.token.startswith(("<", ">", "==", "!=")):
            raise ValueError(f"In {text!r}, put the comparison inside I(), as in I(age > 60).")
    for start in range(len(tokens) - 3):
        opening, inner, closing, operator = (token.token for token in tokens[start : start + 4])
        if (opening, closing) == ("(", ")") and operator in ("**", "^"):
            raise ValueError(
                f"In a formula, ({inner}){operator}2 would mean {inner} alone. For a power, "
                f"write I({inner}**2)."
            )


def _check_squares(tokens: list) -> None:
    """Refuse ``x*x`` and ``x:x``, which mean ``x`` alone."""
    product: set[str] = set()
    for token in tokens:
        if token.kind.value in ("name", "python"):
            if token.token in product:
                raise ValueError(
                    f"In a formula, {token.token} times itself would mean {token.token} alone. "
                    f"For a square, write I({token.token}**2)."
                )
            product.add(token.token)
        elif token.token not in ("*", ":"):
            product.clear()
