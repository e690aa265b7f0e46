"""The library model: each state's rate of change is a sparse polynomial of the states."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from sysid_core.dynamics import ODE
from sysid_core.model import Model
from sysid_core.parameters import Parameter, Values
from sysid_core.priors import Laplace


def monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    """Each term as the indices of its factors, by rising degree: (), (0,), (1,), (0, 0), ..."""
    return [
        term for k in range(degree + 1) for term in combinations_with_replacement(range(size), k)
    ]


def polynomial(states: Sequence[str], degree: int = 3, laplace_scale: float = 1.0) -> Model:
    """The coefficient of x^2*v in the rate of v is the parameter `d_v[x^2*v]`."""
    terms = monomials(len(states), degree)
    labels = [_label([states[k] for k in term]) for term in terms]

    def slope(x: np.ndarray, p: Values) -> list[Any]:
        library: dict[tuple[int, ...], Any] = {(): np.ones_like(x[0])[()]}
        for term in terms[1:]:
            library[term] = library[term[:-1]] * x[term[-1]]
        values = np.array(list(library.values()))
        return [p[f"d_{state}"] @ values for state in states]

    coefficients = Parameter(Laplace(0.0, laplace_scale), (len(terms),), labels=labels)
    return Model(
        states=states,
        parameters={f"d_{state}": coefficients for state in states},
        dynamics=ODE(slope, vectorized=True),
        process_noise="separate",
    )


def _label(factors: list[str]) -> str:
    powers = Counter(factors).items()
    return "*".join(name if n == 1 else f"{name}^{n}" for name, n in powers) or "1"
