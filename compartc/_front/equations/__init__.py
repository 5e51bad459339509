"""Specs made from differential equations, as a paper prints them."""
