"""Clients that send credentials, and a server with one user of each kind."""

import base64

import jwt

from tests.http.client import DatabaseClient

ADMIN = {"admin": "root:root-secret", "password_iterations": 2}
JWT_KEY = "k" * 64
FAR = 2**40
SECURITY = {"admins": {"names": ["boss"]}, "members": {"names": ["member"], "roles": ["staff"]}}


class Person(DatabaseClient):
    def __init__(self, server, headers=None, url=None) -> None:
        super().__init__(server.session, url or server.url)
        self.headers = headers or {}

    def open(self, method, path="", body=None, *, headers=None, **query):
        return super().open(method, path, body, headers=self.headers | (headers or {}), **query)

    def database(self, name: str) -> "Person":
        return Person(self, self.headers, f"{self.url}/{name}")

    async def name(self) -> str | None:
        return (await self.get("_session"))["userCtx"]["name"]


def basic(server, name: str, password: str | None = None) -> Person:
    pair = f"{name}:{password or name + '-secret'}".encode()
    return Person(server, {"Authorization": "Basic " + base64.b64encode(pair).decode()})


def bearer(server, claims: dict, key=JWT_KEY, algorithm="HS256") -> Person:
    return Person(server, {"Authorization": "Bearer " + jwt.encode(claims, key, algorithm)})


async def log_in(server, name: str) -> Person:
    answer = await server.post("_session", {"name": name, "password": f"{name}-secret"})
    server.session.cookie_jar.clear()
    return Person(server, {"Cookie": answer.headers["Set-Cookie"].partition(";")[0]})


def user_path(name: str) -> str:
    return f"_users/org.couchdb.user:{name}"


def user(name: str, **fields) -> dict:
    return {"name": name, "type": "user", "roles": [], "password": f"{name}-secret"} | fields


async def populate(server):
    root = basic(server, "root")
    for name in ("stranger", "member", "boss"):
        await root.write(user_path(name), user(name))
    await root.create_database("db")
    assert (await root.put("db/_security", SECURITY)).status == 200
    return server
