"""Where a home keeps what it knows of its sites."""

from contextlib import suppress
from dataclasses import replace

from cachefs._base.errors import FormatError
from cachefs._base.records import dump, load
from cachefs._origin.home import Home
from cachefs._origin.neighbourhood import Neighbourhood
from cachefs._planning.layout.inputs import Site

_LEDGER_KEY, _CATALOG_KEY = "neighbourhood", "placed_sites"


def read_neighbourhood(home: Home) -> Neighbourhood:
    """Return the neighbourhood as the daemon last saved it.

    The ledger may be lost at any time, and to forget the sites would refill caches. So the catalog
    has a copy from the last placement.
    """
    for stored in (home.ledger.get(_LEDGER_KEY), home.catalog.get(_CATALOG_KEY)):
        if isinstance(stored, bytes):
            with suppress(FormatError):
                return load(stored, Neighbourhood, "The record of sites")
    return Neighbourhood()


def save_neighbourhood(home: Home, record: bytes) -> None:
    home.ledger.set(_LEDGER_KEY, record)


def sites_for_placement(home: Home) -> tuple[list[Site], dict[str, object]]:
    """The sites to plan for, and the notes to keep in the catalog with the plan."""
    if not home.config.neighbours:
        return [], {}
    known, states = read_neighbourhood(home), home.ledger.users()
    givers = {user for user, state in states.items() if state.rebuilds and state.has_served}
    sites = [
        replace(site, givers=sorted(givers.intersection(site.uptime)))
        for site in known.sites(named_sites(home))
    ]
    return sites, {_CATALOG_KEY: dump(known)}


def named_sites(home: Home) -> dict[str, str]:
    """The site that the config gives each user, or an empty name."""
    return {name: user.site for name, user in home.config.users.items()}
