"""Says what went wrong in a statement that does not parse, in the language's own words."""

import unicodedata

from epiloom.compiler.diagnostics import EpiloomError, fault, suggestion
from epiloom.compiler.lexer import Sentence, Token
from epiloom.compiler.source import Span

#: The usual form of each statement.
FORMS = {
    "model": 'model "A title"',
    "extends": 'extends "other.epi"',
    "drop": "drop name, name",
    "time": "time 0 to 360 days",
    "step": "step 1 day",
    "report": "report every 7 days",
    "engine": "engine discrete",
    "currency": "currency USD",
    "strata": 'strata age = child, adult, "65+"',
    "state": "state S, I, R by age",
    "group": "group alive = S, I, R",
    "param": "param name by age = value",
    "let": "let name = value",
    "output": "output name = value",
    "init": "init S = 1000 people",
    "resource": "resource beds = 100 people held by H",
    "phase": "phase name",
    "flow": "flow recovery: I -> R rate 1 / 5 days",
    "cost": "cost care: 12 USD / day in I",
    "daly": "daly illness: 0.05 in I",
    "qaly": "qaly illness: 0.75 in I",
    "evaluate": "evaluate from 0 days to 360 days",
    "discount": "discount cost 3%, health 3%",
    "accrue": "accrue midpoint",
    "scenario": "scenario name: param = value, param = value",
    "observe": 'observe cases ~ poisson(mean = new(onset)) from read("cases.csv")',
    "estimate": "estimate name, name",
}
_CLAUSES = ("priority", "limit", "needs", "at", "rate", "prob", "count", "after", "range", "covering")
_OPERATORS = {"+", "-", "*", "/", "^", "@", "<", "<=", ">", ">=", "==", "!=", "and", "or", "[", "(", "%"}
_KINDS = {"NAME": "a name", "STRING": "text in double quotes", "$END": "the end of the statement"}


def explain_syntax_error(sentence: Sentence, position: int, expected: set[str]) -> EpiloomError:
    """`position` is the first token that does not fit, and `expected` what would have."""
    words = sentence.tokens
    stray = next((token for token in words[: position + 1] if token.kind == "stray"), None)
    if stray is not None:
        return _stray(stray)
    token = words[position] if position < len(words) else None
    if token is not None and "flow" in expected:
        return _unknown_statement(token, words[1] if len(words) > 1 else None)
    if sentence.unclosed is not None and (token is None or token.span.start > sentence.unclosed.span.start):
        return fault("unclosed-bracket", sentence.unclosed.span, bracket=sentence.unclosed.text)
    hint = _likely_slip(words, position, expected)
    if not hint and words[0].text in FORMS:
        hint = f"the form is `{FORMS[words[0].text]}`"
    if token is None:
        end = words[-1].span
        return fault("ends-early", Span(end.source, end.end, end.end), hint, expected=_in_words(expected))
    return fault("unexpected", token.span, hint, found=token.span.brief(), expected=_in_words(expected))


def _stray(token: Token) -> EpiloomError:
    if token.text in '"“”':
        return fault("unclosed-text", token.span)
    hints = {
        "'‘’": "text and labels take double quotes",
        "–—‐‑": "for a minus sign, type `-`",
        "$€£": "declare `currency USD`, and write an amount as `15 USD`",
        ";": "each statement starts on a new line, and lists are separated by commas",
        "&|!": "conditions are joined with `and`, `or` and `not`",
        "²³": "write a power with `^`",
        "·∗÷": "write `*` to multiply and `/` to divide",
    }
    hint = next((text for characters, text in hints.items() if token.text in characters), "")
    name = unicodedata.name(token.text[0], "an unnamed character").lower()
    return fault(
        "stray-character", token.span, hint, character=token.text, point=ord(token.text[0]), name=name
    )


def _unknown_statement(token: Token, following: Token | None) -> EpiloomError:
    if token.text in _CLAUSES or token.kind == "sign":
        hint = "indent this line if it continues the statement above"
    elif following is not None and following.text in ("=", "<"):
        hint = (
            f"write `param {token.text} = ...` for an input, or `let {token.text} = ...` if it reads states"
        )
    else:
        hint = suggestion(token.text, FORMS)
    return fault("unknown-statement", token.span, hint, found=token.span.brief())


def _likely_slip(words: tuple[Token, ...], position: int, expected: set[str]) -> str:
    token = words[position] if position < len(words) else None
    previous = words[position - 1] if position else None
    if previous is None:
        return ""
    if previous.text == "if" and previous.kind == "word" and "NAME" not in expected:
        return "an `if` inside arithmetic needs brackets: `2 * (if c then a else b)`"
    if token is None:
        return "an `if` needs an `else`" if "else" in expected and "$END" not in expected else ""
    starts_line = [t for t in words[: position + 1][-2:] if t.span.line != words[0].span.line]
    for first in starts_line:
        if first.text in FORMS and first.span.source.line_text(first.span.line).split()[0] == first.text:
            return f"an indented line continues the statement above; start `{first.text}` in the first column"
    following = words[position + 1] if position + 1 < len(words) else None
    if token.kind == "number" and "STRING" in expected:
        return 'a label that is not a plain name needs quotes, as in "65+" or "0-4"'
    if token.text == "," and previous.kind == "number" and following and following.kind == "number":
        return "write thousands as `20_000` or `20000`, and decimals with a point"
    if token.text == "*" and previous.text == "*":
        return "write a power with `^`"
    if token.text == "=" and "==" in expected and "then" in expected:
        return "compare with `==`"
    if token.text in ("<", "<=", ">", ">=") and "and" in expected:
        return "join two comparisons with `and`"
    if token.text == "]" and previous.kind in ("word", "string") and "=" in expected:
        return f"name the axis too, as in `[age = {previous.span.text}]`"
    if previous.text == "per":
        return "write `/` for per, as in `0.2 / day`"
    if token.kind == "word":
        near = suggestion(token.text, [word for word in expected if word.isalpha() and word.islower()])
        if near or "*" not in expected:
            return near
        if token.text in ("day", "days", "week", "weeks", "year", "years", "people", "person"):
            return f"a unit follows a number directly; after anything else write `* {token.text}`"
    if token.text in ("(",) and "*" in expected:
        return "write `*` to multiply"
    return ""


def _in_words(expected: set[str]) -> str:
    phrases = []
    if "NUMBER" in expected:
        phrases.append("a value")
        expected = expected - {"NUMBER", "DATE", "NAME", "STRING", "(", "[", "{", "-", "+", "if", "not"}
    elif "*" in expected:
        phrases.append("an operator")
        expected = expected - _OPERATORS - {"NAME"}
    phrases += [f"`{word}`" for word in sorted(expected - _KINDS.keys())]
    phrases += [phrase for kind, phrase in _KINDS.items() if kind in expected]
    return phrases[0] if len(phrases) == 1 else f"{', '.join(phrases[:-1])} or {phrases[-1]}"
