"""The statement of a parametric boundary-value problem."""

import importlib
import keyword
import os
import re
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import sympy
import torch
from torch import Tensor

from ..errors import InputError, require_count, require_known
from .box import Box
from .checks import check_jumps
from .evaluation import Scope
from .features import Places, data_features, joined, operator_layers
from .files import mapping, read_yaml, sequence
from .form import Form
from .formulas import FUNCTIONS, parse
from .geometry import Geometry, patch_domain
from .parameters import MOST_CASES, draw, read_parameters, split
from .scatter import Scatter
from .survey import Survey

BUILT_IN = Path(__file__).parent / "builtin"
KEYS = (
    *("name", "parameters", "domain", "geometry", "holes", "diffusion", "advection", "reaction", "source"),
    *("exact", "boundary", "norm", "reference", "samples", "exclude"),
)
CALLABLE = "<python callable>"
CPU = torch.device("cpu")


class Problem:
    """-∇·(σ∇u) + β·∇u + αu = f, with the keys of a config file's `problem` section as arguments.

    A formula is text, a number, or a torch callable that takes coordinates and parameters by name.
    """

    def __init__(self, **statement: Any) -> None:
        require_known("problem key", statement, KEYS)
        self.statement = statement = {key: value for key, value in statement.items() if value is not None}
        self.name = str(statement.get("name", "problem"))
        self.parameters = read_parameters(statement.get("parameters"))
        self.box = Box(patch_domain(statement.get("geometry"), statement.get("domain")))
        self.dimension = len(self.box.axes)
        self.symbols = {parameter.name: sympy.Symbol(parameter.name, real=True) for parameter in self.parameters}
        self._exclude = parse(statement.get("exclude", 0), self.symbols, "exclude")
        for name in (*self.symbols, *self.box.names):
            if not name.isidentifier() or keyword.iskeyword(name) or name in FUNCTIONS:
                raise InputError(f"'{name}' cannot name a parameter or an axis: choose a plain word, not a function")
            if name in self.symbols and name in self.box.names:
                raise InputError(f"'{name}' names both a parameter and an axis: rename one")
        self.names = self.symbols | dict(zip(self.box.names, self.box.axes))
        self.geometry = Geometry(statement.get("geometry"), self.box, self.names)
        self.names |= self.geometry.positions
        holes = statement.get("holes", [])
        for hole in [holes] if isinstance(holes, str) else sequence(holes, "holes"):
            self.box.remove(hole, self.names)
        require_known("norm", [statement.get("norm", "plain")], ("plain", "weighted"))
        self._samples = require_count("samples", statement.get("samples", 400), 4, MOST_CASES)
        self.probes = draw(self.parameters, 128 if self.dimension < 3 else 16, self._allowed)
        if not len(self.probes):
            raise InputError("exclude removes every case: loosen it")
        self.form = Form(statement, self.box, self.geometry, self.names, Scatter(self.box, self.named(self.probes)))
        self.has_reference = bool(statement.get("reference")) and self.form.exact is None
        self.knows_error = self.has_reference or self.form.exact is not None
        form = self.form
        plain = form.symmetric and form.reaction == 0 and all(c.value == 0 for c in form.dirichlet)
        if self.has_reference and not (plain and statement.get("norm") == "weighted"):
            raise InputError("reference needs norm: weighted, zero Dirichlet data, no advection and no reaction")
        check_jumps(form, self.named(self.probes))

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Mapping[str, Any] | Problem") -> "Problem":
        """From a built-in name, a YAML file, `module:attribute`, or a mapping of the keys."""
        if isinstance(source, Problem):
            return source
        if isinstance(source, Mapping):
            return cls(**{str(key): value for key, value in source.items()})
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"expected a Problem, a built-in name or a YAML file, not {str(source)[:40]}")
        stated = read_config(source)["problem"]
        return _imported(stated) if isinstance(stated, str) else cls.load(stated)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem.load, (self.statement,)

    def __repr__(self) -> str:
        return f"Problem({self.name}: axes {', '.join(self.box.names)}; parameters {', '.join(self.symbols)})"

    def stored(self) -> dict[str, Any]:
        """The statement as plain data, with a marker in the place of each callable."""
        return _plain(self.statement)

    def named(self, table: Tensor) -> dict[str, Tensor]:
        """Cases [count, parameters] as a column for each name."""
        return dict(zip(self.symbols, table.unbind(1)))

    def in_range(self, table: Tensor) -> bool:
        low, high = table.new_tensor([(p.low, p.high) for p in self.parameters]).view(-1, 2).T
        return bool(((table >= low) & (table <= high)).all())

    def splits(self) -> list[Tensor]:
        """The training, validation and test cases, each [count, parameters]."""
        return split(self.parameters, self._samples, self._allowed)

    @cached_property
    def survey(self) -> Survey:
        """Where the data of typical cases need quadrature panels."""
        return Survey.of_data(self.form, self.named(self.probes))

    @cached_property
    def error_survey(self) -> Survey:
        """The same for the exact solution's gradient."""
        return Survey.of_error(self.form, self.named(self.probes[:32]))

    @cached_property
    def features(self) -> list[Places]:
        """For each axis, where the solution may be sharp, by the statement without its exact solution."""
        probes = self.named(self.probes[:32])
        surveys = self.survey, Survey.of_dirichlet_data(self.form, probes)
        layers = enumerate(operator_layers(self.form, probes))
        return [joined(places, *(data_features(survey, axis) for survey in surveys)) for axis, places in layers]

    def _allowed(self, table: Tensor) -> Tensor:
        return (Scope(self.named(table), CPU)(self._exclude) == 0).expand(len(table))


def read_config(source: "str | os.PathLike[str]") -> dict[str, Any]:
    """The config that a name stands for. Its `problem` is a mapping, or `module:attribute` not yet imported."""
    config: dict[str, Any] = {"problem": os.fspath(source) if isinstance(source, os.PathLike) else source}
    built_in = {path.stem: path for path in sorted(BUILT_IN.glob("*.yaml"))}
    path = Path("config")
    for _ in range(8):
        name = config["problem"]
        if not isinstance(name, str):
            config["problem"] = {"name": path.stem, **mapping(name, "problem")}
            return config
        if name not in built_in and not (path.parent / name).is_file():
            if re.fullmatch(r"[\w.]+:\w+", name):
                return config
            if "/" in name or name.lower().endswith((".yaml", ".yml")) or Path(name).exists():
                raise InputError(f"there is no file {name}: give a YAML file or one of {', '.join(built_in)}")
            require_known("problem", [name], built_in)
        path = built_in.get(name, path.parent / name)
        content = read_yaml(path)
        if "problem" not in content and "domain" not in content:
            require_known("section", content, ["problem"])
        content = content if "problem" in content else {"problem": content}
        config = content | config | {"problem": content["problem"]}
    raise InputError(f"{source} names itself as its problem: state the problem, or name another")


def _imported(reference: str) -> Problem:
    module, attribute = reference.split(":")
    sys.path.insert(0, os.getcwd())
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"cannot import the problem {reference}: {error}") from None
    finally:
        sys.path.remove(os.getcwd())
    found = found() if callable(found) else found
    if not isinstance(found, Problem | Mapping):
        raise InputError(f"{reference} must be a Problem, or a function that returns one")
    return Problem.load(found)


def _plain(value: Any) -> Any:
    if callable(value):
        return CALLABLE
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
