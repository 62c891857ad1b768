"""Writes specs: formats them in place, and starts a folder of one's own from another."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.source import Source
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.loader import source_from_text
from epiloom.compiler.syntax.parser import parse
from epiloom.runtime.results.atomic_write import atomic_path

_CODECS = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")


def spec_paths(path: Path) -> list[Path]:
    """The file itself, or the specs in a folder and below it, other than hidden ones."""
    if os.path.isfile(path):
        return [path]
    if not os.path.isdir(path):
        raise make_error("format-no-file", None, path=path)
    found = []
    for folder, folders, files in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(folder, name) for name in files if name.endswith(".epi") and not name.startswith(".")]
    if not found:
        raise make_error("format-no-specs", None, path=path)
    return sorted(found)


def rewrite(source: Source, text: str) -> None:
    """Puts `text` in the file that `source` came from, with its encoding, byte order mark and line ends."""
    assert source.path is not None
    with atomic_path(source.path) as temporary:
        raw = source.path.read_bytes()
        for codec in _CODECS:
            before = raw.decode(codec, errors="replace")
            if source_from_text(before, source.name).text == source.text:
                mark = "\ufeff" * before.startswith("\ufeff")
                temporary.write_bytes((mark + text.replace("\n", line_end(before))).encode(codec))
                return
        raise make_error("save-failed", None, path=source.path, reason="it has changed since it was read")


def line_end(text: str) -> str:
    """The commonest, in a text that mixes them."""
    both = text.count("\r\n")
    counts = {"\n": text.count("\n") - both, "\r\n": both, "\r": text.count("\r") - both}
    return max(counts, key=counts.__getitem__)


def start_folder(folder: Path, spec: CheckedModel) -> list[Path]:
    """Makes a folder of a spec, those that it extends and their tables. Gives its files, the spec first."""
    if os.path.lexists(folder):
        raise make_error("new-exists", None, path=folder)
    contents = _contents(f"{folder.name}.epi", spec)
    try:
        folder.mkdir(parents=True)
        try:
            for name, content in contents.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                if isinstance(content, Path):
                    shutil.copyfile(content, folder / name)
                else:
                    (folder / name).write_text(content, encoding="utf-8")
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise make_error("new-failed", None, path=folder, reason=reason) from None
    return [folder / name for name in contents]


def _contents(main: str, spec: CheckedModel) -> dict[str, str | Path]:
    """Each file's name, with its text or the table to copy."""
    contents: dict[str, str | Path] = {main: ""}
    for parent in spec.sources[1:]:
        contents[_free_name(Path(parent.name).name, contents)] = ""
    names = list(contents)
    for place, source in enumerate(spec.sources):
        text = source.text
        for keyword, file in reversed(list(_files_named(source))):
            name = names[place + 1] if keyword == "extends" else _add_table(file, spec, contents)
            if name != file.text:
                text = f'{text[: file.span.start]}"{name}"{text[file.span.end :]}'
        contents[names[place]] = text
    return contents


def _files_named(source: Source) -> Iterator[tuple[str, ast.Text]]:
    for node in (node for statement in parse(source, DiagnosticCollector()) for node in statement.walk()):
        match node:
            case ast.Setting(keyword="extends", parts=(ast.Text() as file,)):
                yield "extends", file
            case ast.Call(
                function=ast.Name(text="read"),
                arguments=(ast.Argument(value=ast.Text() as file), *_),
            ):
                yield "read", file


def _add_table(file: ast.Text, spec: CheckedModel, contents: dict[str, str | Path]) -> str:
    """A table keeps its name, which `--data` looks for, unless that is taken or leads out of the folder."""
    beside = file.span.source.path.parent if file.span.source.path else Path()
    places = (folder / file.text for folder in (spec.scope.files.data, beside) if folder)
    path = next((place.resolve() for place in places if os.path.isfile(place)), None)
    if path is None:
        return file.text
    name = Path(file.text).name if Path(file.text).anchor or ".." in Path(file.text).parts else file.text
    if contents.get(name) != path:
        name = _free_name(name, contents)
    contents[name] = path
    return name


def _free_name(name: str, taken: dict[str, str | Path]) -> str:
    # Some file systems take `A.csv` and `a.csv` for one file.
    folded = {Path(each.casefold()) for each in taken}
    stem, suffix = os.path.splitext(name)
    number = 1
    while Path(name.casefold()) in folded:
        number += 1
        name = f"{stem}_{number}{suffix}"
    return name
