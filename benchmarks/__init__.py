"""compartc beside other simulators. Run `python -m benchmarks --help`; docs/performance.md has the method."""
