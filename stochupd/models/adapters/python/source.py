"""Where a user's function comes from, and what it takes."""

import ast
import importlib
import importlib.util
import inspect
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from stochupd.core.errors import InputError, suggest

Function = Callable[..., Any]

_LIBRARIES = (f"{Path(__file__).parents[3]}/", f"{Path(ast.__file__).parent}/")


def is_library(file: str) -> bool:
    """Whether code from ``file`` is Python's, ours or an installed package's, not the user's."""
    return file.startswith((*_LIBRARIES, "<frozen")) or "-packages/" in file


def describe_exception(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed."""
    if isinstance(error, SystemExit):
        text = f"the model called sys.exit({error.code!r})"
    else:
        text = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}".removesuffix(": ")
    own = [
        (Path(frame.f_code.co_filename).name, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not is_library(frame.f_code.co_filename)
    ]
    return f"{text} ({own[-1][0]}, line {own[-1][1]})" if own else text


@dataclass(frozen=True)
class Signature:
    #: The keyword arguments, and whether each is required.
    required: Mapping[str, bool]
    takes_any: bool

    @classmethod
    def of(cls, function: Function) -> "Signature":
        try:
            arguments = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):  # Compiled functions may not tell.
            return cls({}, takes_any=True)
        for one in arguments:
            if one.kind is one.POSITIONAL_ONLY and one.default is one.empty:
                raise InputError(
                    f"model.python: '{one.name}' can only be given by position, but parameters "
                    "are passed by name. Wrap the function in one that takes keywords."
                )
        return cls(
            {
                one.name: one.default is one.empty
                for one in arguments
                if one.kind in {one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY}
            },
            any(one.kind is one.VAR_KEYWORD for one in arguments),
        )


def find_module(module: str, folder: Path) -> Path | None:
    """The file of ``package.module``, in ``folder`` or installed. Nothing is imported."""
    top, *rest = module.split(".")
    importlib.invalidate_caches()
    spec = PathFinder.find_spec(top, [str(folder), *sys.path])
    if spec is None and top != "__main__":
        spec = importlib.util.find_spec(top)  # Editable installations have finders of their own.
    if spec is None:
        return None
    if not rest:
        return Path(spec.origin) if spec.origin and spec.has_location else None
    places = [Path(place, *rest[:-1]) for place in spec.submodule_search_locations or ()]
    spec = PathFinder.find_spec(rest[-1], list(map(str, places)))
    return Path(spec.origin) if spec and spec.origin else None


@dataclass(frozen=True)
class FunctionInFile:
    """The function ``name`` of ``file``, which is imported as ``module`` if that is given."""

    file: Path
    name: str
    module: str | None = None

    @property
    def root(self) -> Path:
        """The folder that imports start from."""
        if self.module is None:
            return self.file.parent
        return self.file.parents[self.module.count(".") + (self.file.stem == "__init__")]

    def load(self) -> Function:
        """Import the function. This changes the interpreter, so it is for a process of its own."""
        if not self.is_installed:
            sys.path.insert(0, str(self.root))
        try:
            module = importlib.import_module(self.module) if self.module else self._run_file()
        except BaseException as error:
            raise InputError(
                f"model.python: {self.file} cannot be imported. {describe_exception(error)}"
            ) from None
        function = getattr(module, self.name, None)
        if not callable(function):
            known = [name for name, item in vars(module).items() if inspect.isfunction(item)]
            advice = suggest(self.name, known) if known else "It defines none."
            raise InputError(f"model.python: {self.file} has no function '{self.name}'. {advice}")
        return function

    @property
    def is_installed(self) -> bool:
        return self.module is not None and self.root.name in {"site-packages", "dist-packages"}

    def _run_file(self) -> Any:
        # Siblings may import the file by its name, unless a library goes by that name already.
        stem = self.file.stem
        name = stem if stem.isidentifier() and stem not in sys.modules else "stochupd_model"
        loader = SourceFileLoader(name, str(self.file))
        spec = importlib.util.spec_from_file_location(name, self.file, loader=loader)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        loader.exec_module(module)
        return module

    def imported_files(self) -> list[Path]:
        """The user's other modules that the file imports, directly or through one another."""
        packages = list(_files_on_the_way(self.root, self.module)) if self.module else []
        own = self.root
        if self.module is not None and self.is_installed:
            own /= self.module.partition(".")[0]
        return imported_files([self.file, *packages], self.root, own)


def imported_files(files: list[Path], root: Path, own: Path) -> list[Path]:
    """The modules under ``own`` that the ``import`` statements of ``files`` lead to from ``root``.

    The first file is left out of the result.
    """
    found, waiting = set(files), list(files)
    while waiting:
        for file in _imports(waiting.pop(), root):
            if file not in found and file.is_relative_to(own):
                found.add(file)
                waiting.append(file)
    return sorted(found - {files[0]})


def _imports(file: Path, root: Path) -> Iterator[Path]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return  # Importing it will say what is wrong.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files_on_the_way(root, alias.name)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(file.parents):
            start = file.parents[node.level - 1] if node.level else root
            for alias in node.names:
                yield from _files_on_the_way(start, f"{node.module or ''}.{alias.name}".lstrip("."))


def _files_on_the_way(folder: Path, module: str) -> Iterator[Path]:
    """The files that importing ``module`` from ``folder`` runs: its packages' and its own."""
    for part in module.split("."):
        compiled = folder.glob(f"{part}.*so") if part != "*" else ()
        for file in (folder / f"{part}.py", folder / part / "__init__.py", *compiled):
            if file.is_file():
                yield file
        folder /= part
