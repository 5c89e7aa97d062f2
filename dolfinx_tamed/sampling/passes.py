"""The runs of a study at its own step and at shorter ones, which show the step's bias."""

from dataclasses import dataclass

from dolfinx_tamed.noise.streams import Brownian


@dataclass(frozen=True)
class Pass:
    """One run of a study, at dt / `factor`. The passes of one `stream` share their paths.

    Attributes:
        suffix: Of its checkpoint's name. A folder may lack one that ends in `_half_step`.
    """

    factor: int
    stream: int
    suffix: str

    def brownian(self, seed: int) -> Brownian:
        return Brownian(seed, self.stream, split=self.factor == 2 ** (self.stream + 1))


PLAIN, HALF = Pass(1, 0, ""), Pass(2, 0, "_half_step")
FINER = Pass(2, 1, "_other_half_step"), Pass(4, 1, "_half_of_half_step")
