"""Small SBML files, written by libSBML from infix formulas, and libRoadRunner as a second opinion."""

import numpy as np
import pytest

import compartc

libsbml = pytest.importorskip("libsbml")


def _set(element, **attributes):
    for key, value in attributes.items():
        setter = getattr(element, f"set{key[0].upper()}{key[1:]}")
        assert setter(libsbml.parseL3Formula(value) if key == "math" else value) == 0, (key, value)
    return element


class Builder:
    """A model with one compartment `cell`. Keywords are SBML's attributes; `math` is infix."""

    def __init__(self, level=3, version=2, size=1.0):
        self.document = libsbml.SBMLDocument(level, version)
        self.model = _set(self.document.createModel(), id="test")
        self.level, self.version = level, version
        self.cell = _set(self.model.createCompartment(), id="cell", size=size, constant=True)

    def species(self, sid, amount=None, **attributes):
        usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        start = {} if amount is None else {"initialAmount": float(amount)}
        return _set(self.model.createSpecies(), id=sid, compartment="cell", **usual | start | attributes)

    def parameter(self, sid, value=None, constant=True):
        start = {} if value is None else {"value": float(value)}
        return _set(self.model.createParameter(), id=sid, constant=constant, **start)

    def function(self, sid, math):
        return _set(self.model.createFunctionDefinition(), id=sid, math=math)

    def rule(self, sid, math):
        if self.model.getElementBySId(sid) is None:
            self.parameter(sid, constant=False)
        return _set(self.model.createAssignmentRule(), variable=sid, math=math)

    def rate_rule(self, sid, math):
        return _set(self.model.createRateRule(), variable=sid, math=math)

    def initial(self, sid, math):
        return _set(self.model.createInitialAssignment(), symbol=sid, math=math)

    def reaction(self, sid, reactants, products, math, reversible=False, **local):
        """Sides map a species to its stoichiometry."""
        reaction = _set(self.model.createReaction(), id=sid, reversible=reversible)
        if (self.level, self.version) == (3, 1):
            reaction.setFast(False)
        for side, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for species, count in side.items():
                _set(create(), species=species, stoichiometry=float(count)).setConstant(True)
        law = _set(reaction.createKineticLaw(), math=math)
        for name, value in local.items():
            create = law.createLocalParameter if self.level == 3 else law.createParameter
            _set(create(), id=name, value=float(value))
        return reaction

    def event(self, sid, trigger, *, initial=False, persistent=True, early=True, priority=None, **values):
        event = _set(self.model.createEvent(), id=sid, useValuesFromTriggerTime=early)
        attributes = {"initialValue": initial, "persistent": persistent} if self.level == 3 else {}
        _set(event.createTrigger(), math=trigger, **attributes)
        if priority is not None:
            _set(event.createPriority(), math=str(priority))
        for variable, math in values.items():
            _set(event.createEventAssignment(), variable=variable, math=math)
        return event

    def text(self):
        return libsbml.writeSBMLToString(self.document)

    def load(self):
        return compartc.loads(self.text())


def roadrunner_run(text, columns, until, rows):
    roadrunner = pytest.importorskip("roadrunner")
    peer = roadrunner.RoadRunner(text)
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-14
    peer.integrator.maximum_num_steps = 1_000_000
    return dict(zip(columns, np.array(peer.simulate(0, until, rows, columns)).T, strict=True))
