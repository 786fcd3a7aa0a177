import asyncio
import gc

from sofadb.pacing import shielded


async def test_shielded_work_outlives_its_caller_and_fails_quietly(caplog):
    release, failed = asyncio.Event(), asyncio.Event()

    async def work():
        await release.wait()
        failed.set()
        raise OSError("nobody is left to hear this")

    shielded(work()).cancel()
    await asyncio.sleep(0)
    release.set()
    await failed.wait()
    await asyncio.sleep(0)
    gc.collect()
    assert caplog.text == ""
