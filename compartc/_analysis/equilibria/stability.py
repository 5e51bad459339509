"""The former path of `_dynamics.stability`."""

from compartc._dynamics.stability import stability as stability
