"""The language server's handlers for the Language Server Protocol, written with pygls."""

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
from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.compiler.syntax.formatter import format_spec
from epiloom.compiler.syntax.loader import read_spec, source_from_text
from epiloom.lsp.completion import complete
from epiloom.lsp.document import SpecDocument
from epiloom.lsp.renaming import UnsafeRename, rename
from epiloom.runtime.tables import FileReader

#: A spec is checked once no keystroke has come for this share of the time that its last check took, up to a limit
#: in seconds. That is enough to read the edits that came meanwhile, so checks do not queue up behind fast typing.
DEBOUNCE_SHARE, MOST_DEBOUNCE_SECONDS = 0.02, 0.03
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
    """The server's state, and its conversions between spans of text and the protocol's positions.

    Attributes:
        data: The folder in which `read` looks for tables first, if the user has named one.
        documents: The latest checked version of each open spec, by URI.
    """

    def __init__(self) -> None:
        # Specs are small, and whole texts cannot drift from the editor's.
        super().__init__("epiloom", epiloom.__version__, types.TextDocumentSyncKind.Full)
        self.data: Path | None = None
        self.documents: dict[str, SpecDocument] = {}

    def document(self, uri: str, recheck: bool = False) -> SpecDocument:
        """Return the checked form of the text that the editor has now. It is cached, unless `recheck` is set."""
        path = to_fs_path(uri)
        text = self.workspace.get_text_document(uri).source
        source = source_from_text(text, path or uri, Path(path) if path else None)
        cached = self.documents.get(uri)
        if recheck or cached is None or cached.source.text != source.text:
            files = TableFiles(FileReader(), self.data)
            self.documents[uri] = SpecDocument(source, files, cached.model if cached else None)
        return self.documents[uri]

    def locate(self, params: types.TextDocumentPositionParams) -> tuple[SpecDocument, int]:
        """Return the document of a request, and the offset in its text of the request's position."""
        document, position = self.document(params.text_document.uri), params.position
        lines = document.source.text.split("\n")
        offset, units = sum(len(line) + 1 for line in lines[: position.line]), position.character
        for character in lines[position.line] if position.line < len(lines) else "":
            units -= self.workspace.position_codec.client_num_units(character)
            offset += units >= 0
        return document, min(offset, len(document.source.text))

    def range_of(self, span: Span) -> types.Range:
        """Convert a span to the protocol's range, which counts columns in the client's encoding."""

        def position(offset: int) -> types.Position:
            """Convert an offset in the span's text to a line and a column, both from 0."""
            line, column = span.source.position(offset)
            before = span.source.line_text(line)[: column - 1]
            return types.Position(line - 1, self.workspace.position_codec.client_num_units(before))

        return types.Range(position(span.start), position(span.end))

    def location_of(self, span: Span) -> types.Location:
        """Convert a span to the protocol's location: its file's URI, and its range."""
        uri = next((uri for uri, each in self.documents.items() if each.source is span.source), None)
        path = Path(os.path.abspath(span.source.name))
        uri = uri or self.open_files().get(path.resolve()) or from_fs_path(str(path))
        return types.Location(uri, self.range_of(span))

    def open_files(self) -> dict[Path, str]:
        """Return the URI of each open file as the editor spells it, by the file's real path."""
        # pygls's own keys are decoded, so a `#` or a `%` in one would be misread.
        uris = (document.uri for document in self.workspace.text_documents.values())
        return {Path(path).resolve(): uri for uri in uris if (path := to_fs_path(uri))}

    def publish(self, uri: str, recheck: bool = False) -> None:
        """Check a document, and send its diagnostics to the editor."""
        document = self.document(uri, recheck)
        found = [*document.diagnostics, *filter(None, [_misreading(document.source)])]
        diagnostics = [self._protocol_diagnostic(each, document) for each in found]
        version = self.workspace.get_text_document(uri).version
        self.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, diagnostics, version))

    def _protocol_diagnostic(self, diagnostic: Diagnostic, document: SpecDocument) -> types.Diagnostic:
        """Convert a diagnostic to the protocol's form. One in an inherited statement is shown at `extends`, with a
        link.
        """
        span, link = diagnostic.span, types.DiagnosticRelatedInformation
        related = [link(self.location_of(each), "in this function") for each in diagnostic.definitions]
        message = diagnostic.message + (f"\nhint: {diagnostic.hint}" if diagnostic.hint else "")
        if span is not None and span.source is not document.source:
            related.insert(0, link(self.location_of(span), diagnostic.message))
            message = f"in {Path(span.source.name).name}, line {span.line}: {message}"
            span = document.extends
        return types.Diagnostic(
            self.range_of(span or Span(document.source, 0, 0)),
            message,
            severity=_SEVERITIES[diagnostic.severity],
            code=diagnostic.code,
            source="epiloom",
            related_information=related or None,
        )

    def extending_specs(self, parent: SpecDocument) -> Iterator[SpecDocument]:
        """Yield the specs that extend `parent`, among those that are open, in its folder or in the workspace."""
        path = parent.source.path
        if path is None or not path.is_file():
            return
        uris = self.open_files()
        found = [*uris, *path.parent.glob("*.epi")]
        folders = (to_fs_path(folder.uri) for folder in self.workspace.folders.values())
        for root in {self.workspace.root_path, *folders}:
            with suppress(EpiloomError):
                found += spec_paths(Path(root)) if root else ()
        # A file keeps the path by which it was found. The editor may not know its real one, on a mapped drive.
        candidates = {each.resolve(): each for each in found}
        candidates.pop(path.resolve(), None)
        for real, candidate in sorted(candidates.items()):
            with suppress(EpiloomError):
                source = self.document(uris[real]).source if real in uris else read_spec(candidate)
                if re.search(r"^\s*extends\b", source.text, re.MULTILINE):
                    child = SpecDocument(source, parent.files)
                    ancestors = (each.path.resolve() for each in child.scope.spec.sources[1:] if each.path)
                    if path.resolve() in ancestors:
                        yield child


def _misreading(source: Source) -> Diagnostic | None:
    """Return a warning if the editor's text has lost letters, because the file is in a code page and not in UTF-8."""
    if source.path and (at := source.text.find("\ufffd")) >= 0:
        with suppress(EpiloomError):
            if read_spec(source.path).code_page:
                return diagnostic("spec-misread", Span(source, at, at + 1))
    return None


server = Server()


@server.feature(types.INITIALIZE)
def initialize(params: types.InitializeParams) -> None:
    """Take the data folder from the client's options. A relative path starts at the workspace's root."""
    options = params.initialization_options
    if isinstance(options, dict) and options.get("data") and isinstance(options["data"], str):
        server.data = Path(server.workspace.root_path or ".", os.path.expanduser(options["data"]))


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def did_open(params: types.DidOpenTextDocumentParams) -> None:
    """Check a spec that has been opened."""
    server.publish(params.text_document.uri, recheck=True)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
async def did_change(params: types.DidChangeTextDocumentParams) -> None:
    """Check an edited spec, unless another edit follows at once."""
    uri = params.text_document.uri
    seconds = server.documents[uri].seconds if uri in server.documents else 0
    await asyncio.sleep(min(DEBOUNCE_SHARE * seconds, MOST_DEBOUNCE_SECONDS))
    still_open = any(each.uri == uri for each in server.workspace.text_documents.values())
    if still_open and server.workspace.get_text_document(uri).version == params.text_document.version:
        server.publish(uri)


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
@server.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)
def did_save(_params: types.DidSaveTextDocumentParams | types.DidChangeWatchedFilesParams) -> None:
    """Check every open spec again when a file changes on disk, since any of them may extend or read that file."""
    for opened in list(server.workspace.text_documents.values()):
        server.publish(opened.uri, recheck=True)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def did_close(params: types.DidCloseTextDocumentParams) -> None:
    """Forget a closed spec, and clear its diagnostics."""
    server.documents.pop(params.text_document.uri, None)
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(types.TEXT_DOCUMENT_HOVER)
def hover(params: types.TextDocumentPositionParams) -> types.Hover | None:
    """Describe the name or label under the cursor."""
    document, offset = server.locate(params)
    if (mention := document.mention_at(offset)) is None:
        return None
    contents = types.MarkupContent(types.MarkupKind.Markdown, document.describe(mention.symbol))
    return types.Hover(contents, server.range_of(mention.span))


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
def definition(params: types.TextDocumentPositionParams) -> types.Location | None:
    """Return where the name or label under the cursor is declared, or the file that `extends` names."""
    document, offset = server.locate(params)
    span = document.definition_at(offset)
    return server.location_of(span) if span else None


@server.feature(types.TEXT_DOCUMENT_REFERENCES)
def references(params: types.TextDocumentPositionParams) -> list[types.Location]:
    """Return every place in this spec that mentions the name or label under the cursor."""
    document, offset = server.locate(params)
    here = document.mention_at(offset)
    spans = (mention.span for mention in document.mentions if here and mention.symbol == here.symbol)
    return list(map(server.location_of, spans))


@server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["[", "{"]))
def completion(params: types.TextDocumentPositionParams) -> list[types.CompletionItem]:
    """Return what may be typed at the cursor, in the order in which it should be shown."""
    document, offset = server.locate(params)
    start, suggestions = complete(document, offset)
    typed = server.range_of(Span(document.source, start, offset))
    return [
        types.CompletionItem(
            suggestion.text,
            kind=_KINDS.get(suggestion.kind, types.CompletionItemKind.Variable),
            detail=suggestion.detail or None,
            sort_text=f"{place:05}",
            text_edit=types.TextEdit(typed, suggestion.text),
        )
        for place, suggestion in enumerate(suggestions)
    ]


@server.feature(types.TEXT_DOCUMENT_RENAME)
def rename_symbol(params: types.RenameParams) -> types.WorkspaceEdit:
    """Return the edits that rename the symbol under the cursor. The request fails, with the reason, if that is
    unsafe.
    """
    document, offset = server.locate(types.TextDocumentPositionParams(params.text_document, params.position))
    try:
        if (mention := document.mention_at(offset)) is None:
            raise UnsafeRename("there is no declared name or label here")
        spelling, spans = rename(document, mention.symbol, params.new_name, server.extending_specs(document))
        # The editor would open such a file as UTF-8 to make the edit, and would save it without its accents.
        for source in {span.source for span in spans}:
            if source.code_page or _misreading(source):
                raise UnsafeRename(
                    f"{Path(source.name).name} is in a Windows code page; first save it as UTF-8"
                )
    except UnsafeRename as error:
        raise JsonRpcException(str(error), types.LSPErrorCodes.RequestFailed.value) from None
    changes: dict[str, list[types.TextEdit]] = {}
    for location in map(server.location_of, spans):
        changes.setdefault(location.uri, []).append(types.TextEdit(location.range, spelling))
    return types.WorkspaceEdit(changes)


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def formatting(params: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
    """Return the edit that formats the whole spec, no edit if it is formatted already, or None if it does not parse."""
    raw = server.workspace.get_text_document(params.text_document.uri).source
    source = server.document(params.text_document.uri).source
    if _misreading(source):
        return None
    try:
        text = format_spec(source)
    except EpiloomError:
        # The diagnostics already say why.
        return None
    whole = server.range_of(Span(source, 0, len(source.text)))
    return [] if text == source.text else [types.TextEdit(whole, text.replace("\n", line_end(raw)))]
