"""An empty aiohttp handler: the rate that no server built on aiohttp can pass."""

import socket

from aiohttp import web


async def empty(request: web.Request) -> web.Response:
    return web.Response()


def main() -> None:
    app = web.Application()
    app.router.add_get("/", empty)
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"The baseline is listening on http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    web.run_app(app, sock=listener, access_log=None, print=None)


if __name__ == "__main__":
    main()
