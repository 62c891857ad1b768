"""The Language Server Protocol, by pygls."""

import asyncio
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer
from pygls.uris import from_fs_path, to_fs_path

import epiloom
from epiloom.authoring import line_end, spec_paths
from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError
from epiloom.compiler.common.source import Span
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.compiler.syntax.formatter import format_spec
from epiloom.compiler.syntax.loader import read_spec, source_from_text
from epiloom.lsp.completion import complete
from epiloom.lsp.document import Analysis
from epiloom.lsp.renaming import Refusal, rename
from epiloom.runtime.tables import FileReader

#: Seconds without a keystroke before a spec is checked, so that checks do not queue up behind fast typing.
PAUSE = 0.03
_SEVERITIES = {
    "error": types.DiagnosticSeverity.Error,
    "warning": types.DiagnosticSeverity.Warning,
    "note": types.DiagnosticSeverity.Information,
}
_KINDS = {
    "label": types.CompletionItemKind.EnumMember,
    "strata": types.CompletionItemKind.Enum,
    "param": types.CompletionItemKind.Constant,
    "function": types.CompletionItemKind.Function,
    "unit": types.CompletionItemKind.Unit,
    "keyword": types.CompletionItemKind.Keyword,
}


class Server(LanguageServer):
    def __init__(self) -> None:
        # Specs are small, and whole texts cannot drift from the editor's.
        super().__init__("epiloom", epiloom.__version__, types.TextDocumentSyncKind.Full)
        self.data: Path | None = None
        self.analyses: dict[str, Analysis] = {}

    def analysis(self, uri: str, afresh: bool = False) -> Analysis:
        """Of the text as the editor has it now."""
        path = to_fs_path(uri)
        source = source_from_text(
            self.workspace.get_text_document(uri).source, path or uri, Path(path) if path else None
        )
        known = self.analyses.get(uri)
        if afresh or known is None or known.source.text != source.text:
            known = self.analyses[uri] = Analysis(
                source, TableFiles(FileReader(), self.data), known.model if known else None
            )
        return known

    def locate(self, params: types.TextDocumentPositionParams) -> tuple[Analysis, int]:
        analysis, position = self.analysis(params.text_document.uri), params.position
        lines = analysis.source.text.split("\n")
        offset, units = sum(len(line) + 1 for line in lines[: position.line]), position.character
        for character in lines[position.line] if position.line < len(lines) else "":
            units -= self.workspace.position_codec.client_num_units(character)
            offset += units >= 0
        return analysis, min(offset, len(analysis.source.text))

    def range_of(self, span: Span) -> types.Range:
        def position(offset: int) -> types.Position:
            line, column = span.source.position(offset)
            before = span.source.line_text(line)[: column - 1]
            return types.Position(line - 1, self.workspace.position_codec.client_num_units(before))

        return types.Range(position(span.start), position(span.end))

    def location_of(self, span: Span) -> types.Location:
        uri = next((uri for uri, each in self.analyses.items() if each.source is span.source), None)
        return types.Location(uri or from_fs_path(os.path.abspath(span.source.name)), self.range_of(span))

    def publish(self, uri: str, afresh: bool = False) -> None:
        analysis = self.analysis(uri, afresh)
        shown = [self._shown(each, analysis) for each in analysis.diagnostics]
        version = self.workspace.get_text_document(uri).version
        self.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, shown, version))

    def _shown(self, found: Diagnostic, analysis: Analysis) -> types.Diagnostic:
        """A fault in an inherited statement is shown at `extends`, with a link to its own place."""
        span, related = found.span, None
        message = found.message + (f"\nhint: {found.hint}" if found.hint else "")
        if span is not None and span.source is not analysis.source:
            related = [types.DiagnosticRelatedInformation(self.location_of(span), found.message)]
            message = f"in {Path(span.source.name).name}, line {span.line}: {message}"
            span = analysis.extends
        return types.Diagnostic(
            self.range_of(span or Span(analysis.source, 0, 0)),
            message,
            severity=_SEVERITIES[found.severity],
            code=found.code,
            source="epiloom",
            related_information=related,
        )

    def heirs(self, parent: Analysis) -> Iterator[Analysis]:
        """The specs that extend one: among those open, those in its folder and those in the workspace."""
        path = parent.source.path
        if path is None or not path.is_file():
            return
        uris = {
            Path(file).resolve(): uri for uri in self.workspace.text_documents if (file := to_fs_path(uri))
        }
        candidates = {*uris, *(each.resolve() for each in path.parent.glob("*.epi"))}
        for root in {self.workspace.root_path, *map(to_fs_path, self.workspace.folders)}:
            with suppress(EpiloomError):
                candidates.update(each.resolve() for each in (spec_paths(Path(root)) if root else ()))
        for candidate in sorted(candidates - {path.resolve()}):
            with suppress(EpiloomError):
                source = self.analysis(uris[candidate]).source if candidate in uris else read_spec(candidate)
                if re.search(r"^\s*extends\b", source.text, re.MULTILINE):
                    heir = Analysis(source, parent.files)
                    if any(
                        each.path and each.path.resolve() == path.resolve()
                        for each in heir.scope.spec.sources[1:]
                    ):
                        yield heir


server = Server()


@server.feature(types.INITIALIZE)
def initialize(params: types.InitializeParams) -> None:
    options = params.initialization_options
    if isinstance(options, dict) and options.get("data") and isinstance(options["data"], str):
        server.data = Path(server.workspace.root_path or ".", os.path.expanduser(options["data"]))


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def opened(params: types.DidOpenTextDocumentParams) -> None:
    server.publish(params.text_document.uri, afresh=True)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
async def changed(params: types.DidChangeTextDocumentParams) -> None:
    await asyncio.sleep(PAUSE)
    uri = params.text_document.uri
    still_open = any(each.uri == uri for each in server.workspace.text_documents.values())
    if still_open and server.workspace.get_text_document(uri).version == params.text_document.version:
        server.publish(uri)


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
@server.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)
def saved(_params: types.DidSaveTextDocumentParams | types.DidChangeWatchedFilesParams) -> None:
    """Any open spec may extend the file, or read it."""
    for document in list(server.workspace.text_documents.values()):
        server.publish(document.uri, afresh=True)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def closed(params: types.DidCloseTextDocumentParams) -> None:
    server.analyses.pop(params.text_document.uri, None)
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(types.TEXT_DOCUMENT_HOVER)
def hover(params: types.TextDocumentPositionParams) -> types.Hover | None:
    analysis, offset = server.locate(params)
    if (mention := analysis.mention_at(offset)) is None:
        return None
    contents = types.MarkupContent(types.MarkupKind.Markdown, analysis.describe(mention.symbol))
    return types.Hover(contents, server.range_of(mention.span))


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
def definition(params: types.TextDocumentPositionParams) -> types.Location | None:
    analysis, offset = server.locate(params)
    span = analysis.definition_at(offset)
    return server.location_of(span) if span else None


@server.feature(types.TEXT_DOCUMENT_REFERENCES)
def references(params: types.TextDocumentPositionParams) -> list[types.Location]:
    analysis, offset = server.locate(params)
    here = analysis.mention_at(offset)
    return [
        server.location_of(each.span) for each in analysis.mentions if here and each.symbol == here.symbol
    ]


@server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["[", "{"]))
def completion(params: types.TextDocumentPositionParams) -> list[types.CompletionItem]:
    analysis, offset = server.locate(params)
    start, suggestions = complete(analysis, offset)
    typed = server.range_of(Span(analysis.source, start, offset))
    return [
        types.CompletionItem(
            each.text,
            kind=_KINDS.get(each.kind, types.CompletionItemKind.Variable),
            detail=each.detail or None,
            sort_text=f"{place:05}",
            text_edit=types.TextEdit(typed, each.text),
        )
        for place, each in enumerate(suggestions)
    ]


@server.feature(types.TEXT_DOCUMENT_RENAME)
def renamed(params: types.RenameParams) -> types.WorkspaceEdit:
    analysis, offset = server.locate(types.TextDocumentPositionParams(params.text_document, params.position))
    try:
        if (mention := analysis.mention_at(offset)) is None:
            raise Refusal("there is no declared name or label here")
        spelling, spans = rename(analysis, mention.symbol, params.new_name, server.heirs(analysis))
    except Refusal as refusal:
        raise JsonRpcException(str(refusal), types.LSPErrorCodes.RequestFailed.value) from None
    changes: dict[str, list[types.TextEdit]] = {}
    for location in map(server.location_of, spans):
        changes.setdefault(location.uri, []).append(types.TextEdit(location.range, spelling))
    return types.WorkspaceEdit(changes)


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def formatting(params: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
    raw = server.workspace.get_text_document(params.text_document.uri).source
    source = source_from_text(raw, params.text_document.uri)
    try:
        text = format_spec(source)
    except EpiloomError:
        # The diagnostics already say why.
        return None
    whole = server.range_of(Span(source, 0, len(source.text)))
    return [] if text == source.text else [types.TextEdit(whole, text.replace("\n", line_end(raw)))]
