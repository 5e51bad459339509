"""Exports a model as SBML Level 3 Version 2.

The XML is written directly, because libSBML would cut every number to 15 digits.
"""
