"""A network as SBML, for the tools that read it."""

import re

import libsbml

from benchmarks.networks import Network


def to_sbml(network: Network) -> str:
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    model.setSubstanceUnits("item")
    model.setExtentUnits("item")
    place = model.createCompartment()
    place.initDefaults()
    place.setId("place")
    place.setSize(1)
    for name, amount in network.initial.items():
        species = model.createSpecies()
        species.initDefaults()
        species.setId(name)
        species.setCompartment("place")
        species.setInitialAmount(amount)
        species.setHasOnlySubstanceUnits(True)
    for name, value in network.parameters.items():
        parameter = model.createParameter()
        parameter.initDefaults()
        parameter.setId(name)
        parameter.setValue(value)
    for position, given in enumerate(network.reactions):
        reaction = model.createReaction()
        reaction.initDefaults()
        reaction.setId(f"reaction_{position}")
        reaction.setReversible(False)
        for names, create in (
            (given.reactants, reaction.createReactant),
            (given.products, reaction.createProduct),
        ):
            for name in dict.fromkeys(names):
                term = create()
                term.setSpecies(name)
                term.setStoichiometry(names.count(name))
                term.setConstant(True)
        for name in dict.fromkeys(re.findall(r"\w+", given.formula)):
            if name in network.initial and name not in given.reactants + given.products:
                reaction.createModifier().setSpecies(name)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(given.formula))
    return libsbml.writeSBMLToString(document)
