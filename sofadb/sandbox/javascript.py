"""The worker processes. QuickJS's own time limit misses long built-in calls; a kill does not."""

import asyncio
import sys
from asyncio.subprocess import DEVNULL, PIPE, Process
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from sofadb import jsontext
from sofadb.errors import FunctionFailed
from sofadb.jsontext import Object
from sofadb.pacing import sized

T = TypeVar("T")

Operation = Literal["compile", "map", "filter", "reduce", "validate", "update"]

_WORKERS = 16
_IDLE_WORKERS = 4


class Function(msgspec.Struct, frozen=True):
    name: str
    """For messages."""
    program: bytes

    @classmethod
    def of(cls, name: str, source: str, design: Object, classic: bool = False) -> "Function":
        """`design` is what `require` and `this` can see."""
        program = {"source": source, "design": design}
        return cls(name, jsontext.encode(program | {"classic": True} if classic else program))


class _Answer(msgspec.Struct):
    result: msgspec.Raw = msgspec.Raw(b"null")
    error: str | None = None


class JavaScriptSandbox:
    """Starts no process until it is first used."""

    def __init__(self, seconds: float, memory_bytes: int) -> None:
        self._seconds = seconds
        self._memory_bytes = memory_bytes
        self._room = asyncio.Semaphore(_WORKERS)
        self._idle: list[Process] = []
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        while self._idle:
            await _kill(self._idle.pop())

    async def call(
        self, shape: type[T], function: Function, operation: Operation, text: bytes
    ) -> T:
        """Do one of the operations in `driver.js`. Raises `FunctionFailed`."""
        async with self._room:
            worker = await self._take()
            try:
                async with asyncio.timeout(self._seconds):
                    raw = await _exchange(worker, [operation.encode(), function.program, text])
            except BaseException as error:
                await _kill(worker)
                if isinstance(error, TimeoutError):
                    reason = f"{function.name} ran for over {self._seconds} s (javascript_seconds)"
                    raise FunctionFailed(reason) from None
                if isinstance(error, EOFError | ConnectionError):
                    raise FunctionFailed(f"{function.name} crashed its process") from None
                raise
            if len(self._idle) < _IDLE_WORKERS and not self._closed:
                self._idle.append(worker)
            else:
                await _kill(worker)
        answer = await sized(len(raw), jsontext.parse_as, _Answer, raw, function.name)
        if answer.error is not None:
            raise FunctionFailed(f"{function.name}: {answer.error:.500}")
        return await sized(len(raw), jsontext.parse_as, shape, answer.result, function.name)

    async def _take(self) -> Process:
        while self._idle:
            if (worker := self._idle.pop()).returncode is None:
                return worker
        worker_file = Path(__file__).with_name("javascript_worker.py")
        limits = str(self._memory_bytes), str(self._seconds)
        return await asyncio.create_subprocess_exec(
            sys.executable, "-P", worker_file, *limits, stdin=PIPE, stdout=PIPE, stderr=DEVNULL
        )


async def _exchange(worker: Process, frames: list[bytes]) -> bytes:
    assert worker.stdin and worker.stdout
    worker.stdin.write(b"".join(len(frame).to_bytes(8) + frame for frame in frames))
    await worker.stdin.drain()
    return await worker.stdout.readexactly(int.from_bytes(await worker.stdout.readexactly(8)))


async def _kill(worker: Process) -> None:
    with suppress(ProcessLookupError):
        worker.kill()
    await worker.communicate()
