"""Make the old names of moved modules, renamed classes and renamed members work, each with a warning.

The package's `__init__` installs one `AliasImporter` with the table in `aliases.py`. An import hook is used, rather
than a stub for each old module, so that the folders show only today's names. Type checkers do not see the old names,
which keeps the project's own code from using them.
"""

import importlib
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class AliasImporter:
    """A finder for `sys.meta_path` that resolves the old names of one package."""

    def __init__(self, package: str, aliases: Mapping[str, str]) -> None:
        self._package = package
        self._moved_modules: dict[str, str] = {}
        self._renames_by_module: dict[str, dict[str, str]] = defaultdict(dict)
        for old, new in aliases.items():
            module, _, name = old.partition(":")
            if name:
                self._renames_by_module[f"{package}.{module}"][name] = new
            else:
                self._moved_modules[f"{package}.{module}"] = f"{package}.{new}"

    def install(self) -> None:
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Return a spec for a module that has moved or that has renamed names. Other modules are not our concern."""
        if name in self._moved_modules:
            return ModuleSpec(name, _MovedModuleLoader(self._moved_modules[name]))  # type: ignore[arg-type]
        if name not in self._renames_by_module:
            return None
        for finder in sys.meta_path:
            if not isinstance(finder, AliasImporter) and (spec := finder.find_spec(name, path, target)):
                spec.loader = _AliasAddingLoader(spec.loader, self._add_aliases)  # type: ignore[assignment]
                return spec
        return None

    def _add_aliases(self, module: ModuleType) -> None:
        top_level_names = {}
        for old, new in self._renames_by_module[module.__name__].items():
            class_name, _, member = old.rpartition(".")
            if class_name:
                setattr(getattr(module, class_name), member, _RenamedMember(f"{class_name}.{member}", new))
            else:
                top_level_names[old] = new

        def find_old_name(name: str) -> Any:
            if name == "__all__":  # `from module import *` must bring the old names too.
                return [*(known for known in vars(module) if not known.startswith("_")), *top_level_names]
            if name not in top_level_names:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}", name=name, obj=module)
            other_module, _, new_name = top_level_names[name].rpartition(":")
            home = importlib.import_module(f"{self._package}.{other_module}") if other_module else module
            _warn(f"{module.__name__}.{name}", f"{home.__name__}.{new_name}")
            return getattr(home, new_name)

        vars(module)["__getattr__"] = find_old_name  # PEP 562


class _MovedModuleLoader:
    """Loads an old module path as the very same module object as the new path, so that the two share all state."""

    def __init__(self, new_name: str) -> None:
        self._new_name = new_name

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        _warn(placeholder.__name__, self._new_name)
        # An import returns whatever is in `sys.modules` when the loader has finished.
        sys.modules[placeholder.__name__] = importlib.import_module(self._new_name)


class _AliasAddingLoader:
    """Wraps a module's real loader, and adds the old names to the module once its code has run."""

    def __init__(self, loader: Any, add_aliases: Callable[[ModuleType], None]) -> None:
        self._loader = loader
        self._add_aliases = add_aliases

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        self._add_aliases(module)


class _RenamedMember:
    """A descriptor that reads and writes a method or an attribute under its old name."""

    def __init__(self, old_name: str, new_name: str) -> None:
        self._old_name = old_name
        self._new_name = new_name

    def __get__(self, instance: object, owner: type) -> Any:
        _warn(self._old_name, self._new_name)
        if instance is None:  # The class lacks an attribute that only `__init__` sets.
            return getattr(owner, self._new_name, self)
        return getattr(instance, self._new_name)

    def __set__(self, instance: object, value: object) -> None:
        _warn(self._old_name, self._new_name)
        setattr(instance, self._new_name, value)


def _warn(old_name: str, new_name: str) -> None:
    # Level 3 is the code that used the old name. Python skips the frames of its import machinery.
    warnings.warn(f"{old_name} is deprecated: use {new_name}", DeprecationWarning, stacklevel=3)
