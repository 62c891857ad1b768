"""Finds a spec by path or bundled name, and reads it however an editor saved it."""

import codecs
import os
from importlib import resources
from pathlib import Path

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import make_error, suggestion
from epiloom.compiler.common.source import Source, Span

_OTHER_FILES = {
    b"PK\3\4": "a Word, Excel or zip file",
    b"\xd0\xcf\x11\xe0": "a Word or Excel file",
    b"{\\rtf": "rich text",
    b"%PDF": "a PDF file",
}


def bundled_specs() -> dict[str, Path]:
    folder = Path(str(resources.files("epiloom.specs")))
    return {path.stem: path for path in sorted(folder.glob("*/*.epi"))}


def find_spec(name: str | os.PathLike[str], beside: Path | None = None, span: Span | None = None) -> Source:
    """A file wins over a bundled spec of the same name. `beside` is the folder that a path is relative to."""
    path = (beside or Path()) / os.path.expanduser(name)
    for candidate in (path, Path(f"{path}.epi"), path / f"{path.name}.epi"):
        if os.path.isfile(candidate) and (candidate == path or not path.suffix):
            return read_spec(candidate, span)
    bundled = bundled_specs()
    # A missing `model.epi` on the command line must not quietly become the bundled `model`.
    stem = str(name).removesuffix(".epi") if span else str(name)
    if stem in bundled:
        return read_spec(bundled[stem], span)
    nearby = [entry.name for entry in path.parent.glob("*.epi")] if os.path.isdir(path.parent) else []
    raise make_error("no-spec", span, suggestion(path.name, [*nearby, *bundled]), name=name)


def read_spec(path: Path, span: Span | None = None) -> Source:
    try:
        limits.SPEC_BYTES.check(path.stat().st_size, span)
        raw = path.read_bytes()
    except OSError as error:
        raise make_error("unreadable-spec", span, path=path, reason=error.strerror) from None
    for start, what in _OTHER_FILES.items():
        if raw.startswith(start):
            raise make_error("spec-not-text", span, path=path, what=what)
    encoding = _encoding(raw)
    try:
        return source_from_text(raw.decode(encoding), str(path), path)
    except UnicodeDecodeError as error:
        shown = source_from_text(raw.decode(encoding, errors="replace"), str(path), path)
        at = min(max(shown.text.find("\ufffd"), 0), len(shown.text))
        raise make_error("spec-encoding", Span(shown, at, at + 1), byte=raw[error.start]) from None


def source_from_text(text: str, name: str, path: Path | None = None) -> Source:
    return Source(text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), name, path)


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # A spec starts with a keyword, a space or `#`, so a zero byte there marks UTF-16, and three mark UTF-32.
    if raw[:4].count(0) == 3:
        return "utf-32-be" if raw[0] == 0 else "utf-32-le"
    if len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
