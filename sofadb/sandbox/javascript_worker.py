"""A worker process. It is run by path and imports nothing of SofaDB's, so that it starts quickly.

A request is three frames (operation, program, input) and an answer is one. A frame is its length
in eight bytes, then UTF-8.
"""

import json
import signal
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any

import quickjs

_STACK_BYTES = 1 << 20


def serve(memory_bytes: int, seconds: float) -> None:
    # Ctrl-C reaches the whole process group, and requests under way must still finish.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    driver = Path(__file__).with_name("driver.js").read_text()

    @lru_cache(32)
    def load(program: str) -> tuple[Any, Any]:
        """Each function has a context of its own, so that none can tamper with another."""
        context = quickjs.Context()
        context.set_memory_limit(memory_bytes)
        context.set_max_stack_size(_STACK_BYTES)
        return context, context.eval(driver)(program)

    while (operation := _read()) is not None:
        program, text = _read(), _read()
        # The server kills a slow worker. This ends one whose server has itself been killed.
        signal.alarm(int(2 * seconds) + 2)
        try:
            answer = load(program)[1](operation, text).encode()
        except (quickjs.JSException, MemoryError, UnicodeError) as error:
            load.cache_clear()
            answer = json.dumps({"error": str(error).strip() or "out of memory"}).encode()
        signal.alarm(0)
        sys.stdout.buffer.write(len(answer).to_bytes(8) + answer)
        sys.stdout.buffer.flush()


def _read() -> str | None:
    length = sys.stdin.buffer.read(8)
    return sys.stdin.buffer.read(int.from_bytes(length)).decode() if length else None


if __name__ == "__main__":
    serve(int(sys.argv[1]), float(sys.argv[2]))
