"""Commands on a terminal of their own."""

import asyncio
import os
import pty
import sys
import termios
from contextlib import asynccontextmanager, suppress

from tests.processes import PATIENCE


class Screen:
    def __init__(self, process, descriptor):
        self.process, self._descriptor, self._shown = process, descriptor, b""

    def type(self, keys):
        os.write(self._descriptor, keys.encode())

    async def wait_for(self, text):
        while text.encode() not in self._shown:
            assert await self._read(), self._shown

    async def ended(self):
        """The exit code, and all that was shown."""
        while await self._read():
            pass
        return await self.process.wait(), self._shown.decode()

    async def _read(self):
        chunk = b""
        # Linux reports the end as an error.
        with suppress(OSError):
            chunk = await asyncio.to_thread(os.read, self._descriptor, 1 << 16)
        self._shown += chunk
        return chunk


@asynccontextmanager
async def on_terminal(*arguments, **variables):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    # A session of its own keeps getpass away from the terminal that runs the tests.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "sofadb", *arguments),
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env=os.environ | variables,
        start_new_session=True,
    )
    os.close(theirs)
    try:
        async with asyncio.timeout(PATIENCE):
            yield Screen(process, ours)
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()
        os.close(ours)
