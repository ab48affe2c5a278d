from cachefs._base.text import plural, show
from cachefs._base.units import ago, format_size
from cachefs_cli.commands.place import print_tiers
from cachefs_cli.options import HomeOption, JsonOption, open_home
from cachefs_cli.terminal import print_json, print_table


def status(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show the users, the caches and all that the link has carried.

    \b
    Example:
      cachefs status --json
    """
    from cachefs._origin.monitor import checks, wording
    from cachefs._origin.monitor.status import read_status

    found = read_status(open_home(home))
    if as_json:
        print_json(found)
        return
    size = format_size(found.library_bytes)
    print(f"Library: {show(found.library)}, {plural(found.files, 'file')}, {size}")
    print(f"Daemon: {'running' if found.daemon_running else 'not running'} ({found.transport})")
    print(f"Last placement: {ago(found.placed_at)}")
    print_tiers(found.tiers)
    if found.choice:
        print(show(found.choice))
    print()
    print_table(*wording.user_table(found.users))
    print()
    if sites := wording.site_rows(found):
        print_table(sites, wording.SITE_ALIGN)
        print()
    print_table(wording.link_rows(found), wording.LINK_ALIGN)
    print()
    print_table(wording.bill_rows(found), wording.LINK_ALIGN)
    if found.cap:
        print(f"\nData cap: {wording.cap_shares(found.cap)}")
        for finding in checks.cap(found.cap):
            print(f"{finding.detail}. {finding.remedy}".strip())
    for note in (*wording.advice(found), *found.notes):
        print(f"\nNote: {show(note)}")
