"""One module for each simulator.

Each has `solvers(workload, network)`, which yields a name and a `Solver` for each setting worth trying,
the likeliest first. It builds each only when asked, as the first is timed from a cold start.
"""

# The name in tables, the module, and the distribution whose version is reported.
TOOLS = {
    "compartc": ("compartc", "ours", "compartc"),
    "avx2": ("compartc, AVX2", "ours_avx2", "compartc"),
    "rebop": ("rebop", "with_rebop", "rebop"),
    "rebop-core": ("rebop, Rust class", "with_rebop_core", "rebop"),
    "roadrunner": ("libRoadRunner", "with_roadrunner", "libroadrunner"),
    "copasi": ("COPASI", "with_copasi", "python-copasi"),
    "gillespy2": ("GillesPy2", "with_gillespy2", "gillespy2"),
    "epydemix": ("epydemix", "with_epydemix", "epydemix"),
    "scipy": ("SciPy", "with_scipy", "scipy"),
    "stacked": ("SciPy, sets stacked", "with_scipy_stacked", "scipy"),
    "numpy": ("NumPy", "with_numpy", "numpy"),
}
