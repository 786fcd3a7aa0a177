"""The benchmark behind `scripts/bench`. To measure something new, add it to `workloads`."""
