"""Passes that rewrite a model without one of its features, so that no back end has to handle that feature."""
