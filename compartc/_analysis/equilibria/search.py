"""The former path of `_dynamics.search`."""

from compartc._dynamics.search import search as search
