"""Who may use a database."""

from msgspec.structs import replace

from sofadb.database.catalog import SYSTEM_DATABASES
from sofadb.database.layout import Security
from sofadb.errors import BadRequest
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.service.rights import PRIVATE


async def get(call: Call) -> Answer:
    security = (await call.database()).metadata.security
    return answers.json(security or ({} if call.service.logins.is_open else PRIVATE))


async def put(call: Call) -> Answer:
    database, security = await call.database(), await call.json(Security)
    if database.name in SYSTEM_DATABASES:
        raise BadRequest(f"{database.name} is always for server admins only")
    await call.service.catalog.amend(database.name, lambda old: replace(old, security=security))
    return answers.json({"ok": True})
