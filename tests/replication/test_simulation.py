import pytest

from tests.replication.simulation import simulate


@pytest.mark.parametrize("first", [0, 100])
async def test_replicas_converge_and_lose_nothing(first):
    seen = await simulate(range(first, first + 100))
    # The run proves little unless all of these happened.
    for event in (
        "writes merged",
        "pushes merged",
        "pushes deleted",
        "restores",
        "entries",
        "order checks",
        "rule checks",
    ):
        assert seen[event] > 10, event
    assert seen["touch checks"]
