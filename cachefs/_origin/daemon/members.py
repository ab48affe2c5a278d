"""Keeping each agent's right to deal with its neighbours in step with the config and the roster."""

import asyncio
import hashlib
import threading
import time
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from msgspec.structs import replace

from cachefs._base.errors import TryLaterError
from cachefs._base.records import dump
from cachefs._origin.daemon.session import Session
from cachefs._origin.home import Home
from cachefs._protocol.messages import News
from cachefs._protocol.neighbours import MAX_NEIGHBOURS, NOT_A_MEMBER, Listed, Membership

if TYPE_CHECKING:
    from cachefs._origin.daemon.authority import Authority

_COARSEST_CLOCK = 2.0


class Members:
    """Gives users their membership of a site, and revokes it when they are removed.

    `refresh` waits for the disk, and is for a helper thread. The rest is for the event loop.
    """

    def __init__(self, home: Home) -> None:
        self._home = home
        self._lock = threading.Lock()
        self._authority: Authority | None = None
        self._enrolments: Mapping[str, str] | None = None
        self._seen: object = None
        """The users and the state of the secrets folder at the last look."""
        self._proven_at = 0
        """The serial at which a placement last added proofs."""

    def refresh(self) -> None:
        """Revoke the certificates of users who have been removed, or have joined anew."""
        self._proven_at = self._home.catalog.get("proven_serial", 0)
        with self._lock:
            self._current_authority()

    async def news_for(self, session: Session, sessions: Iterable[Session]) -> News | None:
        """What goes with the acceptance of a request. A member always gets some, if only empty."""
        request, user = session.request, session.user
        if not request.membership:
            return None
        if self._home.config.neighbours:
            await asyncio.to_thread(self._admit, user)
        membership = self._membership(user)
        news = News(
            membership if membership.stamp != session.membership else None,
            self._listing(user, sessions) if request.listing else [],
        )
        return news if news != News() or request.membership != NOT_A_MEMBER else None

    def is_outdated(self, session: Session) -> bool:
        """Whether a session's agent has a membership or asks for one, and lacks the latest."""
        if session.request.awaits_news and session.membership == NOT_A_MEMBER:
            return True
        is_member = session.membership > NOT_A_MEMBER
        return is_member and session.membership != self._membership(session.user).stamp

    def has_news_for(self, session: Session) -> bool:
        """Whether a running agent should be called for its membership, or for proofs."""
        request = session.request
        if not request.membership:
            return False
        if not self._home.config.neighbours:
            return request.membership != NOT_A_MEMBER
        if request.membership == NOT_A_MEMBER or not request.proofs:
            return True
        return self.is_outdated(session) or request.serial < self._proven_at

    def users_among(self, names: Iterable[str]) -> set[str]:
        """Who is meant by the names in an agent's report, of which some may be aliases."""
        aliases = self._authority.aliases if self._authority else {}
        return {aliases.get(name, name) for name in names}

    def _admit(self, user: str) -> None:
        with self._lock:
            authority = self._current_authority()
            if user not in authority.members:
                enrolment = "" if self._enrolments is None else self._enrolments.get(user)
                if enrolment is None or user not in self._home.config.users:
                    raise TryLaterError(f"{user} is no longer enrolled; ask for a new invite.")
                authority.admit(user, enrolment)

    def _listing(self, user: str, sessions: Iterable[Session]) -> list[Listed]:
        """The running agents that may be a user's neighbours."""
        listed = {}
        for session in sessions:
            serving = session.request.report and session.request.report.serving
            if serving and session.user != user and self._site(session.user) == self._site(user):
                sees_you = user in self.users_among(serving.sees)
                listed[session.user] = Listed(
                    session.user, serving.addresses, serving.port, sees_you
                )
        return list(listed.values())[: 4 * MAX_NEIGHBOURS]

    def _site(self, user: str) -> str:
        settings = self._home.config.users.get(user)
        return settings.site if settings else ""

    def _membership(self, user: str) -> Membership:
        config, authority = self._home.config, self._authority
        if not (config.neighbours and authority and (member := authority.members.get(user))):
            return Membership()
        group = hashlib.sha256(dump((authority.certificate, self._site(user)))).hexdigest()[:16]
        membership = Membership(
            authority=authority.certificate,
            credentials=member.credentials,
            group=group,
            port=config.neighbour_port,
            rate=config.neighbour_rate,
            min_rate=config.neighbour_min_rate,
            link_rate=config.link_rate,
            relays=True,
        )
        revocations = authority.revocations
        digest = hashlib.sha256(dump((membership, revocations.number))).digest()
        stamp = NOT_A_MEMBER + 1 + int.from_bytes(digest[:7])
        return replace(membership, stamp=stamp, revocations=revocations)

    def _current_authority(self) -> "Authority":
        from cachefs._origin.daemon.authority import Authority  # It loads `cryptography`.

        home, users = self._home, self._home.config.users
        folder = home.site.secrets / "neighbours"
        if self._authority is None or not folder.exists():
            self._authority, self._seen = Authority(folder), None
        changed_at = home.site.secrets.stat().st_mtime
        if (users, changed_at) != self._seen:
            # A second change within one tick of the disk's clock would leave the time as it is.
            settled = abs(time.time() - changed_at) > _COARSEST_CLOCK
            self._enrolments = now = home.transport.enrolments(home.site)
            self._authority.revoke(
                lambda m: (
                    m.user not in users or (now is not None and now.get(m.user) != m.enrolment)
                )
            )
            self._seen = (users, changed_at) if settled else None
        return self._authority
