"""Turns a parser failure into a message that uses the words of the spec language."""

import unicodedata

from epiloom.compiler.common.diagnostics import EpiloomError, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.syntax import hints
from epiloom.compiler.syntax.lexer import StatementTokens, Token

#: An example of each kind of statement, by keyword.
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
    "function": "function hill(x, half) = x / (x + half)",
    "random": "random shock ~ gamma(mean = 1, sd = 0.3) every 1 day",
    "output": "output name = value",
    "init": "init S = 1000 people",
    "resource": "resource beds = 100 people held by H",
    "switch": "switch lockdown on when I > 2000 people off when I < 500 people",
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
    "target": "target prevalence: I / N = 2.5% range 1.9% to 3.2% at 2010 years",
    "estimate": "estimate name, name",
    "accept": 'accept W201 "why this warning does not matter here"',
}
_OPERATORS = {"+", "-", "*", "/", "^", "@", "<", "<=", ">", ">=", "==", "!=", "and", "or", "[", "(", "%"}
_TOKEN_DESCRIPTIONS = {
    "NAME": "a name",
    "STRING": "text in double quotes",
    "LABEL": "a whole number",
    "$END": "the end of the statement",
}


def explain_syntax_error(statement: StatementTokens, position: int, expected: set[str]) -> EpiloomError:
    """Return the error for a statement that does not parse.

    `position` is the index of the first token that does not fit, or the number of tokens if the statement ends
    too early. `expected` holds the keywords, signs and kinds of token that would have fitted there.
    """
    tokens, keywords = statement.tokens, list(FORMS)
    token = tokens[position] if position < len(tokens) else None
    if token is not None and token.kind == "stray":
        return _stray_character_error(token)
    if token is not None and "flow" in expected:
        hint = hints.statement_hint(tokens, keywords)
        return make_error("unknown-statement", token.span, hint, found=token.span.brief())
    unclosed = statement.unclosed
    if (token or not unclosed) and (indented := hints.indented_statement(tokens, position, keywords)):
        hint = hints.indentation_hint(indented)
        return make_error("indented-statement", indented.span, hint, keyword=indented.text)
    if unclosed and (token is None or token.span.start > unclosed.span.start):
        return make_error("unclosed-bracket", unclosed.span, bracket=unclosed.text)
    hint = hints.unexpected_token_hint(tokens, position, expected)
    if not hint and token and token.text in ")]}" and token.kind == "sign" and "$END" in expected:
        hint = "no bracket is open here"
    if not hint and tokens[0].text in FORMS:
        hint = f"the form is `{FORMS[tokens[0].text]}`"
    described = _describe_expected(expected)
    if token is None:
        last = tokens[-1].span
        return make_error("ends-early", Span(last.source, last.end, last.end), hint, expected=described)
    return make_error("unexpected", token.span, hint, found=token.span.brief(), expected=described)


def _stray_character_error(token: Token) -> EpiloomError:
    """Return the error for a character that the language does not use, or for an unclosed quotation mark."""
    if token.text in '"“”':
        return make_error("unclosed-text", token.span)
    name = unicodedata.name(token.text[0], "a control character").lower()
    hint, point = hints.stray_hint(token), ord(token.text[0])
    return make_error("stray-character", token.span, hint, character=token.text, point=point, name=name)


def _describe_expected(expected: set[str]) -> str:
    """Return a phrase for the expected tokens, such as "an operator, `to` or the end of the statement"."""
    # `calendar` is allowed after any number only so that its misuse gets a message of its own.
    phrases, expected = [], expected - {"calendar"}
    if "(" not in expected:
        # A number is a label only here, and is not worth a mention beside names and text.
        expected = expected - {"NUMBER"} or {"LABEL"}
    if "NUMBER" in expected:
        phrases.append("a value")
        expected = expected - {"NUMBER", "DATE", "NAME", "STRING", "(", "[", "{", "-", "+", "if", "not"}
    elif "*" in expected:
        phrases.append("an operator")
        expected = expected - _OPERATORS - {"NAME"}
    phrases += [f"`{word}`" for word in sorted(expected - _TOKEN_DESCRIPTIONS.keys())]
    phrases += [phrase for kind, phrase in _TOKEN_DESCRIPTIONS.items() if kind in expected]
    return phrases[0] if len(phrases) == 1 else f"{', '.join(phrases[:-1])} or {phrases[-1]}"
