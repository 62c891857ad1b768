"""Says what went wrong in a statement that does not parse, in the language's own words."""

import unicodedata

from epiloom.compiler.common.diagnostics import EpiloomError, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.syntax import hints
from epiloom.compiler.syntax.lexer import StatementTokens, Token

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
    "accept": 'accept W201 "why this warning does not matter here"',
}
_OPERATORS = {"+", "-", "*", "/", "^", "@", "<", "<=", ">", ">=", "==", "!=", "and", "or", "[", "(", "%"}
_KINDS = {"NAME": "a name", "STRING": "text in double quotes", "$END": "the end of the statement"}


def explain_syntax_error(sentence: StatementTokens, position: int, expected: set[str]) -> EpiloomError:
    """`position` is the first token that does not fit, and `expected` what would have."""
    words, keywords = sentence.tokens, list(FORMS)
    token = words[position] if position < len(words) else None
    if token is not None and token.kind == "stray":
        return _stray(token)
    if token is not None and "flow" in expected:
        hint = hints.statement_hint(words, keywords)
        return make_error("unknown-statement", token.span, hint, found=token.span.brief())
    if sentence.unclosed is not None and token is None:
        return make_error("unclosed-bracket", sentence.unclosed.span, bracket=sentence.unclosed.text)
    if indented := hints.indented_statement(words, position, keywords):
        hint = hints.indentation_hint(indented)
        return make_error("indented-statement", indented.span, hint, keyword=indented.text)
    hint = hints.slip_hint(words, position, expected)
    if sentence.unclosed and token and token.span.start > sentence.unclosed.span.start:
        return make_error("unclosed-bracket", sentence.unclosed.span, bracket=sentence.unclosed.text)
    if not hint and token and token.text in ")]}" and token.kind == "sign" and "$END" in expected:
        hint = "no bracket is open here"
    if not hint and words[0].text in FORMS:
        hint = f"the form is `{FORMS[words[0].text]}`"
    if token is None:
        end = words[-1].span
        return make_error(
            "ends-early", Span(end.source, end.end, end.end), hint, expected=_in_words(expected)
        )
    return make_error("unexpected", token.span, hint, found=token.span.brief(), expected=_in_words(expected))


def _stray(token: Token) -> EpiloomError:
    if token.text in '"“”':
        return make_error("unclosed-text", token.span)
    name = unicodedata.name(token.text[0], "a control character").lower()
    hint, point = hints.stray_hint(token), ord(token.text[0])
    return make_error("stray-character", token.span, hint, character=token.text, point=point, name=name)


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
