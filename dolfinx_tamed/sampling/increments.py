"""The Brownian increments that drive a path, made again from its seed."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.noise.streams import Brownian, Normals


class Increments:
    """In the form that `Stepper.step` takes: a function, or for a system one for each noise."""

    def __init__(self, discr: Discretisation, brownian: Brownian, sample: int) -> None:
        if discr.noise is None:
            raise InputError(
                "output.increments is set, but there is no noise. Add a [noise] table (in Python, "
                "a QWiener), or remove it."
            )
        self._discr, self._brownian, self._sample = discr, brownian, sample
        self._normals = [Normals(driver.noise.indices) for driver in discr.drivers if driver.noise]
        names, V = list(discr.problem.fields), discr.problem.V
        self._functions = {names[driver.number]: fem.Function(V) for driver in discr.drivers}

    def between(self, first: int, last: int) -> Any:
        """W at step `last` less W at step `first`. The functions are reused."""
        discr, count = self._discr, last - first
        parts = zip(discr.drivers, self._normals, self._functions.values(), strict=True)
        for driver, normals, function in parts:
            assert driver.noise
            brownian = self._brownian.of_field(driver.number)
            total = np.zeros(len(driver.noise.indices))
            if count and first % count == 0:  # then the stream sums them itself
                merged = replace(brownian, merge=count)
                total += math.sqrt(count) * normals.draw(merged, self._sample, first // count)
            else:
                total += sum(normals.draw(brownian, self._sample, n) for n in range(first, last))
            values = driver.noise.fields(math.sqrt(discr.dt) * total[None])[0]
            discr.nodes.to_function(driver.placed(values), function)
        return self._functions.get("u") if list(discr.problem.fields) == ["u"] else self._functions
