"""A loopback proxy for PostgreSQL's protocol, which loses what it is told to."""

import asyncio
from contextlib import suppress


class Relay:
    def __init__(self, port: int, url: str) -> None:
        self._port, self.url = port, url
        self._links: dict[asyncio.Task, asyncio.StreamWriter] = {}
        self.down = False
        self.lose_next_commit = False
        """PostgreSQL commits, and the connection ends in place of its answer."""
        self.silence_next_commit = False
        """PostgreSQL commits, and falls `silent` in place of its answer."""
        self.silent = False
        """Connections are taken and stay open, but nothing passes."""
        self.lose_notifications = False
        self.notifications = 0

    async def __aenter__(self) -> "Relay":
        self._listener = await asyncio.start_server(self._link, "127.0.0.1", 0)
        self.port = self._listener.sockets[0].getsockname()[1]
        self.url = self.url.replace(f":{self._port}/", f":{self.port}/") + "?sslmode=disable"
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._listener.close()
        self.cut()
        await asyncio.gather(*self._links)

    @property
    def accepted(self) -> int:
        return len(self._links)

    def cut(self) -> None:
        """End every connection, and take no more while `down`."""
        self.down = True
        for client in self._links.values():
            client.transport.abort()

    async def _link(self, asks: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        self._links[asyncio.current_task()] = client
        answers, server = await asyncio.open_connection("127.0.0.1", self._port)
        if not self.down:
            ways = [self._forward(asks, server), self._answer(answers, client)]
            tasks = list(map(asyncio.create_task, ways))
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
        client.close()
        server.close()

    async def _forward(self, asks: asyncio.StreamReader, server: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await asks.read(1 << 16):
                if not self.silent:
                    server.write(data)

    async def _answer(self, answers: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError):
            while True:
                head = await answers.readexactly(5)
                kind, body = head[:1], await answers.readexactly(int.from_bytes(head[1:]) - 4)
                if self.lose_next_commit and (kind, body) == (b"C", b"COMMIT\0"):
                    self.lose_next_commit = False
                    return
                if self.silence_next_commit and (kind, body) == (b"C", b"COMMIT\0"):
                    self.silence_next_commit, self.silent = False, True
                self.notifications += kind == b"A"
                if not (self.silent or (kind == b"A" and self.lose_notifications)):
                    client.write(head + body)
