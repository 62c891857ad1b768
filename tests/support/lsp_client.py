"""An editor's side of the protocol: pygls's client, talking to `epiloom lsp` in a process of its own."""

import asyncio
import sys

from lsprotocol import types
from pygls.lsp.client import LanguageClient

#: Only so that a server that has died fails the test, rather than hanging it.
PATIENCE = 60


class Editor:
    def __init__(self, root, **options):
        self.loop = asyncio.new_event_loop()
        self.texts, self.versions, self.published = {}, {}, {}
        self.complaints = []
        self.wait(self._start(root, options))

    async def _start(self, root, options):
        self.client = LanguageClient("test", "1")
        self.news = asyncio.Event()

        @self.client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def keep(params):
            self.published[params.uri] = params
            self.news.set()

        @self.client.feature(types.WINDOW_SHOW_MESSAGE)
        def complain(params):
            self.complaints.append(params.message)
            self.news.set()

        await self.client.start_io(
            sys.executable, "-c", "from epiloom.cli import main; main()", "lsp", "--stdio"
        )
        hello = types.InitializeParams(
            types.ClientCapabilities(), root_uri=root.as_uri(), initialization_options=options
        )
        await self.client.initialize_async(hello)
        self.client.initialized(types.InitializedParams())

    def wait(self, work):
        return self.loop.run_until_complete(asyncio.wait_for(work, PATIENCE))

    def ask(self, method, params):
        async def request():
            return await self.client.protocol.send_request_async(method, params)

        return self.wait(request())

    def tell(self, method, params):
        async def notify():
            self.client.protocol.notify(method, params)

        self.wait(notify())

    def type(self, uri, text):
        """Opens the document or changes it, and gives the diagnostics of that version."""
        self.texts[uri], self.versions[uri] = text, (version := self.versions.get(uri, 0) + 1)
        if version == 1:
            document = types.TextDocumentItem(uri, "epi", version, text)
            self.tell(types.TEXT_DOCUMENT_DID_OPEN, types.DidOpenTextDocumentParams(document))
        else:
            change = types.TextDocumentContentChangeWholeDocument(text)
            document = types.VersionedTextDocumentIdentifier(version=version, uri=uri)
            self.tell(types.TEXT_DOCUMENT_DID_CHANGE, types.DidChangeTextDocumentParams(document, [change]))
        return self.diagnostics(uri)

    def diagnostics(self, uri):
        async def arrival():
            while uri not in self.published or self.published[uri].version != self.versions[uri]:
                if self.complaints:
                    raise RuntimeError(self.complaints.pop())
                self.news.clear()
                await self.news.wait()
            return list(self.published.pop(uri).diagnostics)

        return self.wait(arrival())

    def close(self):
        self.ask(types.SHUTDOWN, None)
        self.tell(types.EXIT, None)
        self.wait(self.client.stop())
        self.loop.close()
