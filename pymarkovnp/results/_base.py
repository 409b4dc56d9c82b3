"""What every results class has."""

from typing import Any


class Results:
    """A fit, and the model that made it."""

    def __init__(self, _model: Any, _formula: str, /) -> None:
        self._model = _model
        self._formula = _formula

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def formula(self) -> str:
        """The formula."""
        return self._formula
