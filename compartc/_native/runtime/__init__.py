"""What every solver needs to carry out a batch of runs: requests, memory, the driver and diagnostics."""
