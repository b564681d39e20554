"""A digest of an agent's source, by which a study tells runs of different code apart."""

import ast
import hashlib
import inspect
import marshal
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

_INSTALLED = ("site-packages", "dist-packages")
_MARSHAL_VERSION = 2  # later ones give equal code different bytes


def digest_of_files(files: Iterable[Path]) -> str:
    """It does not depend on where the files lie, nor on their line endings."""
    return digest_of_texts(path.read_bytes().replace(b"\r\n", b"\n") for path in files)


def digest_of_module(module: ModuleType | None) -> str | None:
    """Of its file, and of all that it imports from the same folder. None if it has no file."""
    file = Path(getattr(module, "__file__", None) or "")
    if module is None or file.suffix != ".py" or not file.is_file():
        return None
    file = file.resolve()
    root = file.parents[module.__name__.count(".") + (file.name == "__init__.py")]
    # An installed package lies beside every library, and those are no part of it.
    own = root / file.relative_to(root).parts[0] if root.name in _INSTALLED else root
    found, waiting = {file}, [file]
    while waiting:
        new = {each for each in _imported_files(waiting.pop(), root) if each.is_relative_to(own)}
        waiting += new - found
        found |= new
    return digest_of_files(found)


def digest_of_functions(*functions: Any) -> str:
    """Of their own text alone, as in a notebook; of their bytecode, if Python has not kept that."""
    return digest_of_texts(_text_of(each) for each in functions if each is not None)


def digest_of_texts(texts: Iterable[bytes]) -> str:
    """Of these, in any order."""
    return hashlib.sha256(b"\0".join(sorted(texts))).hexdigest()[:16]


def _text_of(function: Any) -> bytes:
    try:
        return inspect.getsource(function).encode()
    except (OSError, TypeError):
        code = getattr(
            function.__call__ if inspect.isclass(function) else function, "__code__", None
        )
        return marshal.dumps(code, _MARSHAL_VERSION)


def _imported_files(file: Path, root: Path) -> Iterator[Path]:
    """The files that its import statements would find under the root."""
    for folder, name in _imports(file, root):
        for part in name.split("."):
            folder /= part
            candidates = (folder.with_name(f"{part}.py"), folder / "__init__.py")
            yield from filter(Path.is_file, candidates)


def _imports(file: Path, root: Path) -> Iterator[tuple[Path, str]]:
    """Each dotted name that may be a module, with the folder that it starts from."""
    with suppress(SyntaxError, IndexError):  # importing it will say what is wrong
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((root, each.name) for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                folder = file.parents[node.level - 1] if node.level else root
                prefix = f"{node.module}." if node.module else ""
                yield from ((folder, prefix + each.name) for each in node.names)
