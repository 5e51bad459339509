import math

import pytest

from compartc._native.solvers.stochastic import simulator


@pytest.fixture
def engine(monkeypatch):
    """`engine("graph")` forces a way of simulating, and gives the keywords that go with it."""

    def choose(name, dt=0.01):
        monkeypatch.setattr(simulator, "LARGEST_DIRECT", 0 if name == "graph" else math.inf)
        return {"method": "tau", "dt": dt} if name == "tau" else {"method": "ssa"}

    return choose


@pytest.fixture(params=["lanes", "graph"])
def exact(request, engine):
    return engine(request.param)


@pytest.fixture(params=["lanes", "graph", "tau"])
def any_method(request, engine):
    return engine(request.param)
