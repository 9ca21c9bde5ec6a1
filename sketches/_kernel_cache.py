"""numba's cache of a kernel, valid only for the sources that the kernel was compiled from.

numba itself looks at the kernel's own file alone, though the machine code also holds the helpers
and constants of other files. This looks at every file of the project that the kernel's file
imports, directly or not. Only their contents and module names count, so a cache can be moved.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from numba.core.caching import FunctionCache, IndexDataCacheFile

_OUR_PACKAGES = ("sketches", "consumers")
_OUR_ROOT = Path(__file__).parents[1]
# Parsing each file would slow every start. These also match in comments and strings, which at
# worst makes a kernel depend on a file that it does not use.
_IMPORT = re.compile(r"import\b[ \t]*(\((?:#.*|[^)#])*+\)|[\w.,* \t]*)")
_FROM = re.compile(r"\bfrom\b[ \t]*(\.*)[ \t]*([\w.]*)[ \t]*$")
_COMMENT = re.compile(r"#.*")


class KernelCache(FunctionCache):
    """Raises OSError if the function has no source file, and RuntimeError if nowhere is writable.

    The sources are read now, while they are still what was imported, and not at the first call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _digest_for(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)


class _CheckedFiles(IndexDataCacheFile):
    """numba reuses the names of data files, and writes the index first.

    So after a crash, or beside another process, a fresh index can name an old file.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[2] if found and found[:2] == (self._source_stamp, key) else None

    def _load_index(self) -> Any:
        """numba unpickles an index before checking it, and an old one can name a lost class."""
        try:
            return super()._load_index()
        except (AttributeError, ImportError, EOFError, pickle.UnpicklingError):
            return {}


class _Module(NamedTuple):
    name: str
    path: Path


class _Source(NamedTuple):
    spec: object  # Of the module as it was loaded when its file was read. A reload makes another.
    digest: bytes
    imports: set[_Module]


_sources: dict[_Module, _Source] = {}


def _digest_for(function: Callable[..., Any]) -> bytes:
    path, spec = Path(function.__code__.co_filename), function.__globals__.get("__spec__")
    if spec is None and function.__globals__.get("__file__") != str(path):
        raise FileNotFoundError(path)  # A notebook's cell, whose helpers are in other cells.
    own = _Module(spec.name if spec else path.stem, path.absolute())
    root = own.path.parents[min(len(_package(own)), len(own.path.parents) - 1)]
    found, waiting = dict[_Module, bytes](), [own]
    while waiting:
        if (module := waiting.pop()) not in found:
            source = _source(module, root)
            found[module] = source.digest
            waiting += source.imports
    return hashlib.sha256(b"".join(sorted(found.values()))).digest()


def _source(module: _Module, root: Path) -> _Source:
    spec = getattr(sys.modules.get(module.name), "__spec__", None)
    known = _sources.get(module)
    if known is None or known.spec is not spec:
        content = module.path.read_bytes()
        digest = hashlib.sha256(module.name.encode() + b"\0" + content).digest()
        home = _OUR_ROOT if module.name.partition(".")[0] in _OUR_PACKAGES else root
        imports = set(_imports(module, content.decode(errors="replace"), home))
        known = _sources[module] = _Source(spec, digest, imports)
    return known


def _imports(module: _Module, text: str, root: Path) -> Iterator[_Module]:
    """The project's modules that `text` takes names from, wherever in it the statement stands."""
    package, text = _package(module), text.replace("\r\n", "\n").replace("\\\n", " ")

    def find(parts: list[str]) -> _Module | None:
        if not parts:
            return None
        if parts[0] in _OUR_PACKAGES:
            return _find(_OUR_ROOT, ".".join(parts))
        is_own = parts[:1] == package[:1] or not _holds_installed_packages(root)
        return _find(root, ".".join(parts)) if is_own else None

    for match in _IMPORT.finditer(text):
        items = _COMMENT.sub("", match[1]).strip("()").split(",")
        names = [words[0] for words in map(str.split, items) if words]
        line_start = text.rfind("\n", 0, match.start()) + 1
        if origin := _FROM.search(text, line_start, match.start()):
            parts = package[: len(package) + 1 - len(origin[1])] if origin[1] else []
            parts += filter(None, origin[2].split("."))
            yield from filter(None, _from_import(parts, names, find))
        else:  # `import a.b` gives access to both.
            for parts in (name.split(".") for name in names):
                yield from filter(None, (find(parts[: n + 1]) for n in range(len(parts))))


def _from_import(
    parts: list[str], names: list[str], find: Callable[[list[str]], _Module | None]
) -> list[_Module | None]:
    origin = find(parts)
    if origin and origin.path.stem != "__init__":
        return [origin]
    return [find([*parts, name]) or origin for name in names]


def _package(module: _Module) -> list[str]:
    parts = module.name.split(".")
    return parts if module.path.stem == "__init__" else parts[:-1]


@cache
def _find(root: Path, name: str) -> _Module | None:
    if not all(part.isidentifier() for part in name.split(".")):
        return None
    stem = name.replace(".", "/")
    paths = (root / f"{stem}{ending}" for ending in ("/__init__.py", ".py"))
    return next((_Module(name, path) for path in paths if path.is_file()), None)


@cache
def _holds_installed_packages(root: Path) -> bool:
    """If not, the modules and packages beside a kernel's own belong to the same project."""
    return any(root.glob("*.dist-info"))
