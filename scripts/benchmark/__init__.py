"""The benchmark behind `scripts/bench`.

To measure a new rate, write a function from a `Plan` and a `Stage` to its `Turns`, and list it in
`works`. Any other figure comes from a function of a `Plan`, listed in `workloads`.
"""
