"""The public `Model`, whose methods document the API and import each stage when it is first used."""
