"""The tables and keys of a case file.

The schema settles structure, types and defaults. What the values mean is checked by the Python
interface, so that each rule has one home.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from dolfinx_tamed.errors import InputError, shorten, suggest
from dolfinx_tamed.expressions.parser import parse, parse_parameters
from dolfinx_tamed.model.values import as_list, settle, whole
from dolfinx_tamed.studies.ensemble import QUANTILES


def checked[T: BaseModel](model: type[T], table: Any, context: Any, *within: str) -> T:
    """`within` are the keys that lead to the table."""
    try:
        return model.model_validate(table, context=context)
    except ValidationError as errors:
        error = errors.errors()[0]
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        raise cause
    key = ".".join(map(str, [*within, *error["loc"]][:2]))
    if error["type"] == "missing":
        raise InputError(f"{key if '.' in key else f'The table [{key}]'} is missing. Add it.")
    kinds = {"model_type": "a table", "dict_type": "a table", "string_type": "text in quotes"}
    wanted = kinds.get(error["type"]) or error["msg"].removeprefix("Input should be ")
    raise InputError(f"{key} = {shorten(error['input'])}: it must be {wanted}.")


def _reading(read: Callable[[Any, str, dict[str, float]], Any]) -> BeforeValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        context: Any = info.context
        return read(value, f"{context['table']}.{info.field_name}", context["parameters"])

    return BeforeValidator(validate)


def _number(value: Any, key: str, parameters: dict[str, float]) -> float:
    return float(parse(value, key, (), parameters))


def _integer(value: Any, key: str, parameters: dict[str, float]) -> int:
    if isinstance(value, str):  # digits are read exactly, since a seed may need all 64 bits
        digits = value.strip().isascii() and value.strip().isdigit() and len(value) < 30
        value = int(value) if digits else _number(value, key, parameters)
    return whole(value, key)


def _or_list(read: Callable[..., Any]) -> Callable[..., Any]:
    return lambda v, *rest: (
        [read(item, *rest) for item in v] if isinstance(v, list) else read(v, *rest)
    )


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _number_if_it_is(value: Any, *rest: Any) -> Any:
    try:
        return _number(value, *rest)
    except InputError:  # the Python interface says what else it is
        return value


def _scale(value: Any, *rest: Any) -> float | str:
    return "auto" if _word(value) == "auto" else _number(value, *rest)


def _inf_as_text(value: Any) -> Any:
    """JSON has no infinity, and result.json records the case."""
    if not isinstance(value, list):
        return value
    return [str(end) if end in (math.inf, -math.inf) else end for end in value]


def _each_field(tables: Any, info: ValidationInfo) -> Any:
    if not isinstance(tables, dict):
        return tables
    fields = {}
    for name, table in tables.items():
        label = f"fields.{shorten(name)[1:-1]}"
        if not isinstance(table, dict):
            raise InputError(
                f"{label} = {shorten(table)}: give each field a table, as in [fields.v]."
            )
        fields[name] = checked(Fields, table, {**info.context, "field": label}, label)  # type: ignore[dict-item]
    return fields


def _noise_or_name(value: Any, info: ValidationInfo) -> Any:
    context: Any = info.context
    if isinstance(value, dict):
        return checked(Noise, value, dict(context), f"{context['field']}.noise")
    if not isinstance(value, str):
        raise InputError(
            f"{context['field']}.noise = {shorten(value)}: give a table, or a field's name."
        )
    return value


Number = Annotated[float, _reading(_number)]
Numbers = Annotated[float | list[float], _reading(_or_list(_number))]
Integer = Annotated[int, _reading(_integer)]
Integers = Annotated[int | list[int], _reading(_or_list(_integer))]
Word = Annotated[str, BeforeValidator(_word)]
Expression = Any  # text or a number: the parser says so if it is neither


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


class Table(BaseModel):
    """A table whose keys may be in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            return given
        context: Any = info.context
        name = cls.__name__.lower()
        if within := context.get("field"):
            name = within if cls is Fields else f"{within}.{name}"
        context["table"] = name
        table: dict[str, Any] = {}
        for key, value in given.items():
            normal, label = normal_key(key), shorten(key if cls is Case else f"{name}.{key}")[1:-1]
            if normal not in cls.model_fields:
                homes = [
                    t for t in Table.__subclasses__() if t is not Case and normal in t.model_fields
                ]
                advice = suggest(normal, cls.model_fields)
                if homes and not advice.startswith("Did"):
                    advice = f"It belongs under [{homes[0].__name__.lower()}]."
                raise InputError(f"{label} is not a known key. {advice}")
            if normal in table:
                raise InputError(f"{label} is given twice, in different letter cases. Remove one.")
            table[normal] = value
        if cls is Case and ("equation" in table) == ("fields" in table):
            raise InputError(
                "[fields.NAME] tables take the place of [equation]. Remove one or the other."
                if "fields" in table
                else "The table [equation] is missing. Add it."
            )
        if cls is Case and isinstance(table.get("parameters"), dict):
            context["parameters"] = table["parameters"] = parse_parameters(table["parameters"])
        return table


class Mesh(Table):
    shape: Word | None = None
    file: str | None = None
    cells: Integers | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    size: Number | None = None
    degree: Integer = 1
    refine: Integer = 0
    surface: bool | None = None


class Equation(Table):
    f: Expression
    g: Expression = 1
    initial: Expression = 0
    kappa: Annotated[Expression, _reading(_number_if_it_is)] = 1.0
    bounds: Annotated[Expression, BeforeValidator(_inf_as_text)] = None
    q: Number | None = None
    source: Expression = 0
    calculus: Word = "ito"


class Noise(Table):
    basis: Word = "auto"
    modes: Integers | None = None
    spectrum: Expression = None
    length: Numbers | None = None
    smoothness: Number | None = None
    variance: Number | None = None
    covariance: Expression = None
    functions: list[Expression] | None = None
    cutoff: Numbers | None = None

    @model_serializer(mode="wrap")
    def _cutoff_if_given(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """So that a case without one is recorded as its stored results have it."""
        return {k: v for k, v in dump(self).items() if k != "cutoff" or v is not None}


class Fields(Equation):
    boundary: Expression = None
    noise: Annotated[Noise | str | None, BeforeValidator(_noise_or_name)] = None


class Scheme(Table):
    dt: Number
    method: Word = "tamed-euler"
    taming: Word = "auto"
    taming_scale: Annotated[float | str, _reading(_scale)] = 1.0
    assembly: Word = "nodal"
    petsc_options: dict[str, str | bool | int | float] = {}
    stepper: Word = "auto"
    accelerate: bool = True


class Run(Table):
    t_end: Number | None = None
    seed: Integer = 0
    sample: Integer = 0
    ranks_per_path: Integer | None = None
    stop: str | None = None


class Output(Table):
    every: Number | None = None
    fields_every: Number | None = None
    checkpoint_every: Number | None = None
    format: Word = "vtkhdf"
    correlation: bool = False
    increments: bool = False


class Ensemble(Table):
    samples: Integer = 100
    quantiles: Annotated[list[Number], BeforeValidator(as_list)] = list(QUANTILES)
    bias: bool = False


class Ergodic(Table):
    chains: Integer = 16
    burn_in: Number | None = None
    starts: Annotated[list[Expression], BeforeValidator(as_list)] | None = None
    bias: bool = False


class Convergence(Table):
    vary: Word = "dt"
    levels: Integer = 4
    reference: Integer | None = None
    samples: Integer = 100
    p: Number = 2.0
    exact: Expression = None
    error: Word = "max"


class Mlmc(Table):
    rmse: Number | None = None
    max_levels: Integer = 6


class Passage(Table):
    coordinate: str | None = None
    target: Number | None = None
    method: Word = "direct"
    samples: Integer = 1000
    rtol: Number = 0.1
    replicas: Integer = 256
    bias: bool = False


class Case(Table):
    mesh: Mesh
    scheme: Scheme
    equation: Equation | None = None
    fields: Annotated[dict[str, Fields] | None, BeforeValidator(_each_field)] = None
    parameters: dict[str, float] = {}
    noise: Noise | None = None
    boundary: dict[str, Expression] = {"default": 0}
    observables: dict[str, Expression] = {}
    derived: dict[str, Expression] = {}
    run: Run = Field(default_factory=Run.model_construct)
    output: Output = Field(default_factory=Output.model_construct)
    ensemble: Ensemble = Field(default_factory=Ensemble.model_construct)
    ergodic: Ergodic = Field(default_factory=Ergodic.model_construct)
    convergence: Convergence = Field(default_factory=Convergence.model_construct)
    mlmc: Mlmc = Field(default_factory=Mlmc.model_construct)
    passage: Passage = Field(default_factory=Passage.model_construct)

    @model_validator(mode="after")
    def _lumped_with_bounds(self) -> Self:
        """Here, so that result.json records the assembly that ran."""
        tables = [self.equation] if self.equation else (self.fields or {}).values()
        is_bounded = any(table.bounds not in (None, ["-inf", "inf"]) for table in tables)
        if is_bounded and "assembly" not in self.scheme.model_fields_set:
            settle(self, scheme=self.scheme.model_copy(update={"assembly": "lumped"}))
        return self
