"""Follows `extends` and `drop`, leaving one list of statements in which each flow knows its phase."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import (
    Diagnostic,
    DiagnosticCollector,
    EpiloomError,
    already_reported,
    make_error,
    suggestion,
)
from epiloom.compiler.common.source import Source
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.errors import FORMS
from epiloom.compiler.syntax.loader import find_spec
from epiloom.compiler.syntax.parser import parse

Statements = dict[Hashable, ast.Statement]
_NAMESPACES = ("name", "scenario", "phase")


@dataclass(frozen=True)
class Spec:
    statements: tuple[ast.Statement, ...]
    #: The spec itself, then those that it extends.
    sources: tuple[Source, ...]
    #: The statements as each file knew them, before any spec extended it.
    known_to: Mapping[Source, tuple[ast.Statement, ...]]


def parse_with_parents(source: Source, findings: DiagnosticCollector) -> Spec:
    files = _ancestry(source, findings)
    merged: Statements = {}
    known_to = {}
    for file, statements in reversed(files.items()):
        dropped = [name for drop in statements if isinstance(drop, ast.Drop) for name in drop.names]
        for name in dropped:
            with findings.recover():
                merged = _dropped(merged, name)
        merged = _merged(merged, statements, findings)
        known_to[file] = tuple(merged.values())
        for name in dropped:
            # A flow and a scenario, say, may share a name, and one `drop` takes only the first.
            left = (merged.get((namespace, name.text)) for namespace in _NAMESPACES)
            if other := next((each for each in left if each and each.span.source is not file), None):
                findings.add("dropped-in-part", name.span, name=name.text, kind=other.keyword)
    return Spec(tuple(merged.values()), tuple(files), known_to)


def _ancestry(source: Source, findings: DiagnosticCollector) -> dict[Source, tuple[ast.Statement, ...]]:
    files = {source: parse(source, findings)}
    while True:
        extends = next((s for s in files[source] if s.keyword == "extends"), None)
        if extends is None:
            return files
        if not isinstance(extends, ast.Setting):
            raise already_reported()
        (name,) = extends.parts
        assert isinstance(name, ast.Text)
        limits.EXTENDS.check(len(files), name.span)
        source = find_spec(name.text, source.path.parent if source.path else None, name.span)
        # By its path alone, since an editor's buffer may not be on disk.
        if source.path and source.path.resolve() in (file.path.resolve() for file in files if file.path):
            raise make_error(
                "extends-circle", name.span, circle=" -> ".join(f.name for f in [*files, source])
            )
        source, statements, faults = _parsed_parent(source.text, source.name, source.path)
        files[source] = statements
        with findings.recover():
            raise EpiloomError(faults)


@lru_cache(maxsize=32)
def _parsed_parent(
    text: str, name: str, path: Path | None
) -> tuple[Source, tuple[ast.Statement, ...], tuple[Diagnostic, ...]]:
    """An editor checks a spec at every keystroke, while those that it extends stay as they are."""
    source, findings = Source(text, name, path), DiagnosticCollector()
    return source, parse(source, findings), findings.errors


def _key(statement: ast.Statement) -> Hashable:
    """What a later statement must share with this one to replace it."""
    match statement:
        case ast.Scenario() | ast.Phase():
            return statement.keyword, statement.name.text
        case ast.Declaration():
            return "name", statement.name.text
        case ast.Init(cells=cells):
            chosen = (
                (
                    s.name.text,
                    frozenset(n.text for n in s.value.walk() if isinstance(n, ast.Name | ast.Text)),
                )
                for s in cells.selectors
            )
            return "init", cells.name.text, frozenset(chosen)
        case ast.Accept():
            return "accept", statement.code.text, statement.span.source
        case ast.Broken():
            return "broken", statement.span
    return "setting", statement.keyword


def _dropped(inherited: Statements, name: ast.Name) -> Statements:
    for namespace in _NAMESPACES:
        if (namespace, name.text) in inherited:
            return {
                key: statement
                for key, statement in inherited.items()
                if key != (namespace, name.text) and not _belongs(statement, namespace, name.text)
            }
    if name.text in FORMS:
        return {key: statement for key, statement in inherited.items() if statement.keyword != name.text}
    known = [s.name.text for s in inherited.values() if isinstance(s, ast.Declaration)]
    raise make_error("nothing-to-drop", name.span, suggestion(name.text, [*known, *FORMS]), name=name.text)


def _belongs(statement: ast.Statement, namespace: str, name: str) -> bool:
    """A state takes its `init` with it, and a phase its flows."""
    if isinstance(statement, ast.Init):
        return namespace == "name" and statement.cells.name.text == name
    return isinstance(statement, ast.Flow) and namespace == "phase" and statement.phase == name


def _merged(
    inherited: Statements, statements: tuple[ast.Statement, ...], findings: DiagnosticCollector
) -> Statements:
    merged, own = dict(inherited), dict[Hashable, ast.Statement]()
    phases = [s.name.text for s in inherited.values() if isinstance(s, ast.Phase)]
    named_phase = None
    for statement in _one_name_each(statements):
        key = _key(statement)
        if key in own:
            _report_twice(statement, own[key], findings)
            continue
        if isinstance(statement, ast.Phase):
            named_phase = statement.name.text
        elif isinstance(statement, ast.Flow):
            replaced = inherited.get(key)
            usual = replaced.phase if isinstance(replaced, ast.Flow) else phases[-1] if phases else ""
            statement = replace(statement, phase=named_phase or usual)
        elif isinstance(statement, ast.Discount) and isinstance(old := inherited.get(key), ast.Discount):
            for lost in {rate.name.text for rate in old.rates} - {rate.name.text for rate in statement.rates}:
                findings.add("inherited-discount", statement.span, what=lost)
        merged[key] = own[key] = statement
    return merged


def _one_name_each(statements: tuple[ast.Statement, ...]) -> Iterator[ast.Statement]:
    for statement in statements:
        if isinstance(statement, ast.States):
            for name in statement.names:
                yield ast.State(
                    statement.span, "state", name, statement.by, description=statement.description
                )
        elif not isinstance(statement, ast.Drop):
            yield statement


def _report_twice(second: ast.Statement, first: ast.Statement, findings: DiagnosticCollector) -> None:
    if isinstance(second, ast.Declaration):
        findings.add(
            "declared-twice",
            second.name.span,
            name=second.name.text,
            kind=first.keyword,
            line=first.span.line,
        )
    elif isinstance(second, ast.Accept):
        findings.add("listed-twice", second.code.span, name=second.code.text)
    elif isinstance(second, ast.Init):
        findings.add("init-twice", second.cells.span, name=second.cells.name.text, line=first.span.line)
    else:
        findings.add("stated-twice", second.span, keyword=second.keyword, line=first.span.line)
