"""An LALR parser that takes one token at a time, and follows the tables of `parse_tables.py`.

It makes the same trees as lark's own parser, several times faster, and without the time that importing lark takes.
"""

from typing import Any

from epiloom.compiler.syntax.parse_tables import END, Rule, parse_tables


class Tree:
    """A node of the parse tree.

    Attributes:
        rule: The name of the grammar's rule, or its alias.
        first: The index of its first token.
        last: The index of its last token.
        children: Trees, the texts of tokens, and None for each optional part that is absent.
        depth: The number of levels of trees, including this one.
    """

    __slots__ = ("children", "depth", "first", "last", "rule")

    def __init__(self, rule: str, first: int, last: int, children: list[Any], depth: int) -> None:
        self.rule, self.first, self.last, self.children, self.depth = rule, first, last, children, depth


class Parser:
    """The state of one parse, from the grammar's rule `start`.

    Attributes:
        trees: Every tree so far, each after its children. When the parse is complete, the last is the root.
    """

    def __init__(self, start: str) -> None:
        tables = parse_tables()
        self._actions, self._rules = tables.actions, tables.rules
        first_state, self._last_state = tables.starts[start]
        self._states = [first_state]
        # For each symbol on the stack: its value, and the index of its first token.
        self._values: list[Any] = []
        self._firsts: list[int] = []
        self._count = 0
        self.trees: list[Tree] = []

    @property
    def choices(self) -> dict[str, int]:
        """The symbols that the present state has an action for. Some may still be refused after a reduction."""
        return self._actions[self._states[-1]]

    @property
    def nesting(self) -> int:
        """The least depth that the finished tree can have. A level holds at most five symbols."""
        depths = (value.depth for value in self._values if isinstance(value, Tree))
        return max(len(self._values) // 5, max(depths, default=0))

    def feed(self, terminal: str, text: str = "") -> bool:
        """Take the next token, or `END`, and return whether it fits.

        After a token that does not fit, only `expected` may be used.
        """
        actions, rules, states = self._actions, self._rules, self._states
        before = states.copy()
        while (action := actions[states[-1]].get(terminal)) is not None:
            if action >= 0:
                states.append(action)
                self._values.append(text)
                self._firsts.append(self._count)
                self._count += 1
                return True
            origin, size, _, children, is_inlined = rule = rules[~action]
            if size == 1 and is_inlined and children == [0]:
                # Most reductions only pass an operand up through the levels of precedence.
                states[-1] = actions[states[-2]][origin]
            else:
                self._reduce(rule)
            if terminal is END and states[-1] == self._last_state:
                return True
        self._states = before
        return False

    def _reduce(self, rule: Rule) -> None:
        """Replace the symbols of a rule's right side, at the top of the stack, by its tree."""
        values, firsts, states = self._values, self._firsts, self._states
        base = len(values) - rule.size
        children: list[Any] = []
        depth = 0
        for position in rule.children:
            child = None if position is None else values[base + position]
            if not isinstance(child, Tree):
                children.append(child)
            elif child.rule:
                children.append(child)
                depth = max(depth, child.depth)
            else:
                # A repetition is left-recursive, so taking over its list keeps a long one linear.
                children = children + child.children if children else child.children
                depth = max(depth, child.depth - 1)
        first = firsts[base] if rule.size else self._count
        if rule.is_inlined and len(children) == 1:
            value = children[0]
        else:
            value = Tree(rule.tree, first, self._count - 1, children, depth + 1)
            if rule.tree:
                self.trees.append(value)
        values[base:], firsts[base:] = (value,), (first,)
        states[base + 1 :] = (self._actions[states[base]][rule.origin],)

    def expected(self) -> set[str]:
        """Return the terminals that could come next.

        Each candidate's reductions are simulated, because an LALR table merges the lookaheads of similar states.
        """
        expected = set()
        for terminal in (symbol for symbol in self.choices if symbol.isupper()):
            trial = self._states.copy()
            while (action := self._actions[trial[-1]].get(terminal)) is not None:
                if action < 0:
                    rule = self._rules[~action]
                    del trial[len(trial) - rule.size :]
                    trial.append(self._actions[trial[-1]][rule.origin])
                if action >= 0 or trial[-1] == self._last_state:
                    expected.add(terminal)
                    break
        return expected
