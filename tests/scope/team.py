"""A server with a database `db` that shares documents, and some members."""

from dataclasses import dataclass

from tests.access.people import ADMIN, JWT_KEY, Person, basic, user, user_path

POLICY = "_design/merge"
SHARING = {"writers": ["/owner", "/editors"], "readers": ["/readers"]}
MEMBERS = ("ann", "bob", "cat")


@dataclass
class Team:
    server: object
    root: Person
    ann: Person
    bob: Person
    cat: Person

    async def set_roles(self, name: str, *roles: str) -> None:
        await basic(self.server, "root").edit(user_path(name), roles=["member", *roles])


async def start_team(start_server, sharing=SHARING, **settings) -> Team:
    server = await start_server(**ADMIN, jwt_key=JWT_KEY, **settings)
    admin = basic(server, "root")
    for name in MEMBERS:
        await admin.write(user_path(name), user(name, roles=["member"]))
    root = await admin.create_database("db")
    assert (await root.put("_security", {"members": {"roles": ["member"]}})).status == 200
    if sharing:
        await root.write(POLICY, {"sharing": sharing})
    return Team(server, root, *(basic(server, name).database("db") for name in MEMBERS))


async def feed(member: Person, since="0", **query) -> tuple[list[str], str]:
    """The ids of the ordinary documents, with a minus on those that are gone, and `last_seq`."""
    answer = await member.get("_changes", since=since, **query)
    assert answer.status == 200, answer
    rows = [row for row in answer["results"] if not row["id"].startswith("_design/")]
    return ["-" * row.get("deleted", False) + row["id"] for row in rows], answer["last_seq"]
