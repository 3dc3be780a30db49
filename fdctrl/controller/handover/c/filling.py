"""`Filling`: the features, the sizes and the tables that go into the templates."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Filling:
    """What goes into the templates.

    Attributes:
        features: the words that the templates' conditions test.
        sizes: the whole numbers that become macros.
        tables: the arrays. The one called x becomes the constant `controller_x`.
    """

    features: set[str] = field(default_factory=set)
    sizes: dict[str, int] = field(default_factory=dict)
    tables: dict[str, np.ndarray] = field(default_factory=dict)

    def __or__(self, other: Self) -> Self:
        return type(self)(
            self.features | other.features, self.sizes | other.sizes, self.tables | other.tables
        )
