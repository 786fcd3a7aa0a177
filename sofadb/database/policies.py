"""From the policy document to the referee that applies it."""

import logging

from sofadb.errors import BadRequest
from sofadb.history.policy import POLICY_ID, Policy, parse_policy
from sofadb.history.referee import Referee
from sofadb.history.revision import Revision

log = logging.getLogger(__name__)

_PLAIN = Referee(Policy())


class Policies:
    """Remembers the last policy seen, so that it is read once."""

    def __init__(self, database: str) -> None:
        self._database = database
        self._rev: str | None = None
        self._referee = _PLAIN
        self.problem: str | None = None
        """Why the policy cannot be used. Only replication can bring in such a one."""

    def follow(self, top: Revision | None) -> None:
        rev = top.id if top else None
        if rev == self._rev:
            return
        self._rev, self._referee, self.problem = rev, _PLAIN, None
        if top and top.body and not top.deleted:
            try:
                self._referee = Referee(parse_policy(top.body))
            except BadRequest as error:
                self._referee, self.problem = Referee(Policy(mode="off")), error.reason
                log.error("database %r: %r", self._database, error.reason)

    def referee(self, doc_id: str) -> Referee:
        """The policy itself merges by the plain rules, so that it cannot lock itself in."""
        return _PLAIN if doc_id == POLICY_ID else self._referee
