"""Named parameters as one vector, with their bounds and their prior."""

import numpy as np

from phaserjax.model.parameters import Parameter


class Layout:
    """Lays groups of parameters out in one vector. `index[group][name]` is where one lies in the
    vector.

    Attributes:
        start, low, high, free, usual, step: Each number's, as in `Parameter`.
        prior: The matrix of the prior's quadratic form.
    """

    def __init__(self, groups: dict[str, dict[str, Parameter]]) -> None:
        self.index: dict[str, dict[str, np.ndarray]] = {group: {} for group in groups}
        placed, size = [], 0
        for group, parameters in groups.items():
            for name, parameter in parameters.items():
                count = np.size(parameter.value)
                self.index[group][name] = size + np.arange(count).reshape(np.shape(parameter.value))
                placed.append((slice(size, size + count), parameter))
                size += count

        def gather(field: str, dtype: type = float) -> np.ndarray:
            vector: np.ndarray = np.empty(size, dtype)
            for place, parameter in placed:
                vector[place] = getattr(parameter, field)
            return vector

        self.start, self.low, self.high = gather("value"), gather("low"), gather("high")
        self.free, self.usual, self.step = gather("free", bool), gather("usual"), gather("step")
        self.prior = np.zeros((size, size))
        for place, parameter in placed:
            rows = parameter.stiffness
            rows = rows if np.ndim(rows) == 2 else np.eye(np.size(parameter.value)) * rows
            self.prior[place, place] = rows.T @ rows

    def parameter(self, places: np.ndarray) -> Parameter:
        """The numbers at these places as one parameter again, with their part of the prior."""
        places = np.ravel(places)
        weights, directions = np.linalg.eigh(self.prior[np.ix_(places, places)])
        stiffness = np.sqrt(np.maximum(weights, 0))[:, None] * directions.T
        fields = (self.start, self.low, self.high, self.free, self.usual)
        return Parameter._make(
            [
                *(field[places] for field in fields),
                stiffness,
                float(self.step[places].min(initial=1)),
            ]
        )

    def values(self, vector: np.ndarray, group: str) -> dict[str, np.ndarray]:
        """A group's values. `vector` may have a trailing batch axis."""
        return {name: vector[index] for name, index in self.index[group].items()}
