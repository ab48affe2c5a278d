from typing import Annotated

from typer import Option

from cachefs._base.units import parse_duration
from cachefs_cli.options import DEFAULT_WEB, AllowHostOption, CacheOption, SitesOption, cache_path


def web(
    listen: Annotated[
        str,
        Option(metavar="HOST:PORT", help="Whoever can reach this address can read the library."),
    ] = DEFAULT_WEB,
    allow_host: AllowHostOption = None,
    sites: SitesOption = False,
    timeout: Annotated[
        str, Option(metavar="TIME", help="Fail a response after so long without progress.")
    ] = "30s",
    cache_dir: CacheOption = None,
) -> None:
    """Serve the library to browsers, players and programs over HTTP, until stopped.

    \b
    Example:
      cachefs agent web --listen 127.0.0.1:8080
    """
    from cachefs._agent.web import running
    from cachefs._base.addresses import check_host_name, parse_address
    from cachefs._platform.processes import share_one_heap

    share_one_heap()
    address = parse_address(listen, DEFAULT_WEB)
    hosts = [check_host_name(name) for name in allow_host or ()]
    running.serve(cache_path(cache_dir), address, hosts, parse_duration(timeout), sites=sites)
