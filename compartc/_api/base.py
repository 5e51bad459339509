"""The base class of the mixins that make up `Model`."""

from compartc._model.system import System


class ModelBase:
    """Declares the checked model that every mixin reads."""

    _system: System

    def __init__(self, _system: System, /) -> None:
        self._system = _system
