"""Keep compiled formulas between runs, since printing one as C takes as long as a hundred steps."""

import functools

import numpy as np

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.discretisation.formula import Formula
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.printing import FIELDS
from dolfinx_tamed.expressions.symbols import Tree


def formula_for(tree: Tree, fields: Array, accelerate: bool = True) -> Formula:
    kept = _without_fields(tree, fields.shape[1]) if accelerate else None
    return kept or Formula(tree, fields, accelerate=accelerate)


@functools.lru_cache(64)
def _without_fields(tree: Tree, points: int) -> Formula | None:
    is_plain = not tree.has(*FIELDS) and not s.uses_python(tree)
    return Formula(tree, np.empty((0, points))) if is_plain else None
