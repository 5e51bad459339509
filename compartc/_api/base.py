"""What the groups of `Model` methods share."""

from compartc._model.system import System


class ModelBase:
    _system: System
