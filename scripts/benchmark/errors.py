"""Why a run gives no figures."""


class BenchmarkError(Exception):
    """A program did not run, or a server answered wrongly."""
