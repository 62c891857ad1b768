"""The LALR tables of the grammar. lark builds them once, and they are kept in the cache as plain JSON."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from epiloom import user_cache

#: The terminal that follows the last token.
END = "$END"


class Rule(NamedTuple):
    """One alternative of a rule of the grammar, and the shape of the tree that it makes."""

    origin: str
    #: The number of symbols on its right side.
    size: int
    #: The name of the tree. It is "" for a rule such as a repetition, whose children go to its parent.
    tree: str
    #: For each child, the position of its symbol, or None for an optional part that is absent.
    children: list[int | None]
    #: Whether a single child stands for the tree, as `?` asks in the grammar.
    is_inlined: bool


class ParseTables(NamedTuple):
    """What an LALR parser needs to know of a grammar."""

    #: For each state and symbol, the state to shift to, or `~i` to reduce by the rule at index `i`.
    actions: list[dict[str, int]]
    rules: list[Rule]
    #: The first and the last state, for each rule that parsing may start from.
    starts: dict[str, list[int]]
    #: The name of the terminal for each keyword and sign.
    terminals: dict[str, str]


@cache
def parse_tables() -> ParseTables:
    """Return the tables of `grammar.lark`, from the cache if it has them."""
    grammar = Path(__file__).with_name("grammar.lark").read_bytes()
    # The tables are complete in themselves, so they do not depend on the version of lark that built them.
    name = f"{hashlib.sha256(grammar + Path(__file__).read_bytes()).hexdigest()[:32]}.grammar"
    if (stored := user_cache.read_entry(name)) is None:
        stored = json.dumps(_build(grammar.decode()), separators=(",", ":")).encode()
        user_cache.write_entry(name, stored)
    actions, rules, starts, terminals = json.loads(stored)
    return ParseTables(actions, [Rule(*rule) for rule in rules], starts, terminals)


def _build(grammar: str) -> ParseTables:
    """Return the tables of a grammar in lark's notation."""
    import lark
    from lark.parsers.lalr_analysis import Shift

    parser = lark.Lark(grammar, parser="lalr", lexer="basic", start=["statement", "expr"])
    table: Any = parser.parse_interactive("", start="statement").parser_state.parse_conf.parse_table
    indices = {rule: index for index, rule in enumerate(parser.rules)}
    actions = [
        {symbol: to if action is Shift else ~indices[to] for symbol, (action, to) in table.states[i].items()}
        for i in range(len(table.states))
    ]
    starts = {name: [first, table.end_states[name]] for name, first in table.start_states.items()}
    terminals = {terminal.pattern.value: terminal.name for terminal in parser.terminals}
    return ParseTables(actions, list(map(_rule, parser.rules)), starts, terminals)


def _rule(rule: Any) -> Rule:
    """Convert one of lark's rules."""
    options, symbols = rule.options, iter(enumerate(rule.expansion))
    children: list[int | None] = []
    for is_absent in options.empty_indices or [False] * len(rule.expansion):
        position, symbol = (None, None) if is_absent else next(symbols)
        if symbol is None or options.keep_all_tokens or not (symbol.is_term and symbol.filter_out):
            children.append(position)
    origin = str(rule.origin.name)
    tree = "" if origin.startswith("_") else str(rule.alias or origin)
    return Rule(origin, len(rule.expansion), tree, children, bool(options.expand1 and not rule.alias))
