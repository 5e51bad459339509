"""SBML: import of Levels 2 and 3 through libSBML, and export of Level 3 Version 2."""
