"""The benchmark behind `scripts/bench`.

To measure something new, write a function from `Plan` to `Result` and list it in `workloads`.
`load` has examples of steady work, and `replication` of one-shot work.
"""
