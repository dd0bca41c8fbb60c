"""Print, as JSON, what the importable Leeway offers to programs. Usage: python tools/public_surface.py PYPROJECT

It names no internal module, so it runs against any commit. The keys:

- `offers`: facts that a later release must repeat.
- `required`: what each function and command demands, which may not grow.
- `ranges`: the least and the most that each numeric option takes, which may not narrow.
"""

import dataclasses
import enum
import inspect
import json
import runpy
import sys
import tomllib
import types
import typing
from pathlib import Path
from unittest.mock import patch

import typer

import leeway
import leeway.client

_PUBLIC_SPECIAL_METHODS = ("__enter__", "__exit__")


class Surface:
    def __init__(self):
        self.offers, self.required, self.ranges = {}, {}, {}

    def add_module(self, module):
        for name in module.__all__:
            found, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(found):
                self._add_class(path, found)
            elif callable(found):
                self._add_function(path, found)
            else:
                self.offers[path] = type(found).__name__

    def _add_class(self, path, cls):
        self.offers[path] = "class"
        if issubclass(cls, BaseException):
            self.offers |= {f"{path} is caught as {base.__name__}": True for base in cls.__mro__[1:-1]}
        elif _is_record(cls):
            self._add_attributes(path, cls)
        # pydantic's own methods and constructor are not Leeway's to promise.
        ours = {name for base in cls.__mro__ if base.__module__.startswith("leeway") for name in vars(base)}
        if "__init__" in ours:
            self._add_function(f"{path}.__init__", cls)
        for name in sorted(ours):
            if name in _PUBLIC_SPECIAL_METHODS:
                self.offers[f"{path}.{name}"] = "function"
            elif not name.startswith("_") and inspect.isroutine(method := getattr(cls, name)):
                self._add_function(f"{path}.{name}", method)

    def _add_attributes(self, path, record):
        hints = typing.get_type_hints(record)
        for name in getattr(record, "model_fields", None) or [field.name for field in dataclasses.fields(record)]:
            self.offers[f"{path}.{name}"] = self._type_name(f"{path}.{name}", hints[name])

    def _type_name(self, path, hint):
        """A nested record's class is internal, so only its attributes are noted."""
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if origin is typing.Literal:
            return type(arguments[0]).__name__
        if origin in (types.UnionType, typing.Union):
            return " | ".join(self._type_name(path, argument) for argument in arguments)
        if origin is not None:
            return f"{origin.__name__}[{', '.join(self._type_name(f'{path}[]', item) for item in arguments)}]"
        if _is_record(hint):
            self._add_attributes(path, hint)
            return "record"
        return "str" if inspect.isclass(hint) and issubclass(hint, str) else getattr(hint, "__name__", str(hint))

    def _add_function(self, path, function):
        self.offers[path], self.required[path] = "function", []
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            key, is_by_name = f"{path}({parameter.name})", parameter.kind is parameter.KEYWORD_ONLY
            self.offers[key] = parameter.kind.description + ("" if is_by_name else f" {place}")
            if parameter.default is not parameter.empty:
                self.offers[f"{key} default"] = parameter.default
            elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                self.required[path].append(parameter.name)

    def add_command(self, path, command, parent=None):
        context = command.context_class(command, parent=parent, **command.context_settings)
        self.offers[path], self.required[path] = "command", []
        parameters = command.get_params(context)
        arguments = [parameter for parameter in parameters if parameter.param_type_name == "argument"]
        for parameter in parameters:
            if parameter in arguments:
                name, *aliases = [f"argument {arguments.index(parameter) + 1}"]
            else:
                name, *aliases = sorted([*parameter.opts, *parameter.secondary_opts], key=len, reverse=True)
            self.offers |= {f"{path} {alias}": f"short for {name}" for alias in aliases}
            self._add_parameter(f"{path} {name}", parameter)
            if parameter.required:
                self.required[path].append(name)
        for name, subcommand in getattr(command, "commands", {}).items():
            self.add_command(f"{path} {name}", subcommand, context)

    def _add_parameter(self, key, parameter):
        hint = parameter.type_descriptor.annotation
        kind = "flag" if getattr(parameter, "is_flag", False) else {int: "integer", float: "number"}.get(hint, "text")
        self.offers[key] = kind + ", repeatable" * parameter.multiple
        if not parameter.required:
            self.offers[f"{key} default"] = parameter.default
        if isinstance(hint, enum.EnumType):
            self.offers |= {f"{key} {choice.value}": "choice" for choice in hint}
        if hint in (int, float):
            self.ranges[key] = [parameter.min, parameter.max]

    def add_package(self, pyproject):
        project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
        self.offers |= {f"pip install {project['name']}[{name}]": "extra" for name in project["optional-dependencies"]}
        self.offers |= {f"script {name}": "installed" for name in project["scripts"]}


def _is_record(hint):
    return hasattr(hint, "model_fields") or dataclasses.is_dataclass(hint)


def command_line():
    """What `python -m leeway` would run."""
    with patch.object(typer.Typer, "__call__", autospec=True) as started:
        runpy.run_module("leeway", run_name="__main__")
    return typer.main.get_command(started.call_args.args[0])


if __name__ == "__main__":
    surface = Surface()
    surface.add_module(leeway)
    surface.add_module(leeway.client)
    surface.add_command("$ leeway", command_line())
    surface.add_package(Path(sys.argv[1]))
    print(json.dumps(vars(surface), default=str))
