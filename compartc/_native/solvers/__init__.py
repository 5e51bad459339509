"""The numerical methods that advance a run: ODE solvers and stochastic simulation algorithms."""
