"""The methods of `Model` that write a model in another form."""

from __future__ import annotations

from compartc._api.base import ModelBase
from compartc._base.files import StrPath


class ExportMethods(ModelBase):
    def to_cmp(self, folder: StrPath | None = None) -> str:
        """Return the model, with its current values, as `.cmp` text that loads as an equal model.

        Small tables are written into the text. Series and large tables stay in their files, whose paths
        are relative to `folder`, where the spec will be saved, or absolute without it.
        """
        from compartc._front.writing import spec_text

        return spec_text(self._system, folder)

    def to_sbml(self) -> str:
        """Return the model as SBML Level 3 Version 2, with strata and stages written out.

        Annotations keep what SBML has no place for, such as the infected compartments, so `loads` gives
        the same equations and R0 back.
        """
        from compartc._sbml.export.model import sbml_text

        return sbml_text(self._system)

    def to_python(self) -> str:
        """Return a standalone module with the ODEs and an exact stochastic simulator. It needs only NumPy and SciPy."""
        from compartc._export.python import python_module

        return python_module(self._system)
