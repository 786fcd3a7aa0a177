"""Merge scripts run in Monty: a Python with no files or network, in worker processes.

Each call has fresh state, a stopped clock and a fixed seed, so that replicas get the same answer.
"""

import asyncio
import re
from collections.abc import Callable
from contextlib import AsyncExitStack
from datetime import datetime

from pydantic_monty import AsyncMonty, MontyError, MontyRuntimeError, MontySyntaxError, OSPolicy

from sofadb import jsontext
from sofadb.errors import BadRequest, ScriptFailed, SofaError
from sofadb.history.policy import Script
from sofadb.jsontext import Json
from sofadb.pacing import sized
from sofadb.wire.document import Limits, encode_body

_WORKERS = 16
_WORLD: OSPolicy = {"datetime": datetime(2000, 1, 1), "sleep": "zero", "random_start": {"seed": 0}}
# JSON text crosses the boundary, so that the sandbox's limits cover building the result too.
_CALL = "import json as _json\n_json.dumps(merge(*_json.loads(_arguments)), allow_nan=False)"
# Monty has no `callable`.
_CHECK = "if type(merge) is not type(lambda: 0):\n    raise TypeError('merge is not a function')"
_CALLER_FRAME = re.compile(r'  File "<python-input-1>".*\n(    .*\n)*')


class PythonSandbox:
    """Starts no process until it is first used. `on_print` gets what scripts print."""

    def __init__(self, limits: Limits, on_print: Callable[[str], object] | None = None) -> None:
        self._limits = limits
        self._on_print = on_print
        self._pool: AsyncMonty | None = None
        self._opening = asyncio.Lock()
        self._cleanup = AsyncExitStack()

    async def close(self) -> None:
        self._pool = None
        await self._cleanup.aclose()

    async def check(self, script: Script) -> None:
        """Raise `ScriptFailed` unless the script compiles, loads and defines `merge`."""
        await self._evaluate(script, _CHECK, b"")

    async def run(self, script: Script, arguments: bytes) -> Json:
        text = await self._evaluate(script, _CALL, arguments)
        try:
            # Room for non-ASCII text, which comes back escaped.
            if len(text) > 6 * self._limits.document_bytes:
                raise ScriptFailed(script.name, "its result is larger than a document may be")
            return await sized(len(text), jsontext.parse, text, "its result")
        except BadRequest as error:
            raise ScriptFailed(script.name, error.reason) from None

    def check_result(self, script: Script, data: Json) -> None:
        try:
            encode_body(data, self._limits, "its result")
        except SofaError as error:
            raise ScriptFailed(script.name, error.reason) from None

    async def _evaluate(self, script: Script, code: str, arguments: bytes) -> bytes:
        limits = self._limits
        try:
            async with (await self._opened()).checkout(
                limits={
                    "max_feed_duration_secs": limits.script_seconds,
                    "max_memory": limits.script_memory_bytes,
                },
                os_policy=_WORLD,
            ) as session:
                await session.feed_run(script.source, print_callback=self._print)
                inputs = {"_arguments": arguments.decode()}
                result = await session.feed_run(code, inputs=inputs, print_callback=self._print)
        except (MontyRuntimeError, MontySyntaxError) as error:
            raise _failure(script, error) from None
        except MontyError:
            cause = "its process crashed or hung: see script_seconds and script_memory_bytes"
            raise ScriptFailed(script.name, cause) from None
        return str(result).encode(errors="replace")

    def _print(self, stream: str, text: str) -> None:
        if self._on_print:
            self._on_print(text)

    async def _opened(self) -> AsyncMonty:
        async with self._opening:
            if self._pool is None:
                backstop = 2 * self._limits.script_seconds + 5
                pool = AsyncMonty(min_processes=0, max_processes=_WORKERS, request_timeout=backstop)
                self._pool = await self._cleanup.enter_async_context(pool)
            return self._pool


def _failure(script: Script, error: MontyRuntimeError | MontySyntaxError) -> ScriptFailed:
    lines = [frame.line for frame in error.traceback() if frame.filename == "<python-input-0>"]
    cause = f"{error.display('type-msg'):.500}" + (f" (line {lines[-1]})" if lines else "")
    traceback = _CALLER_FRAME.sub("", error.display()).replace("<python-input-0>", script.name)
    return ScriptFailed(script.name, cause, traceback)
