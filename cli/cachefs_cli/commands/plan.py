import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cachefs._base.errors import UsageError
from cachefs._base.text import plural, show
from cachefs._base.units import format_duration, format_size, parse_budget
from cachefs_cli.options import JsonOption, LinkRateOption, limited_rate
from cachefs_cli.terminal import print_json, print_table

if TYPE_CHECKING:
    from fractions import Fraction

    from cachefs._planning.layout.loads import PlanResult
    from cachefs._planning.simulation.cover import Cover
    from cachefs._planning.simulation.forecast import Forecast


def plan(
    users: Annotated[str, Option(metavar="K", help="How many users, or their names.")],
    files: Annotated[int | None, Option(metavar="N", help="How many equal files.")] = None,
    memory: Annotated[
        str | None, Option(metavar="M", help="Each cache's size in files, like 10 or 1/2.")
    ] = None,
    library: Annotated[
        Path | None,
        Option(metavar="DIR", readable=False, help="A real directory, in place of --files."),
    ] = None,
    cache_size: Annotated[
        str | None, Option(metavar="S", help="With --library: a share (1/3) or a size (50GB).")
    ] = None,
    link_rate: LinkRateOption = "100Mbit",
    neighbours: Annotated[
        bool, Option("--neighbours", help="The users are at one site, and pool their caches.")
    ] = False,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", readable=False, help="Draw the trade-off as PNG, SVG or PDF."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Say what coded caching would save: for equal files, or for a real directory.

    \b
    Examples:
      cachefs plan --users 30 --files 30 --memory 10 --plot trade-off.png
      cachefs plan --users 30 --library /srv/media --cache-size 50GB --link-rate 20Mbit
      cachefs plan --users 12 --library /srv/media --cache-size 1/3 --neighbours
    """
    from fractions import Fraction

    from cachefs._origin.config import parse_users
    from cachefs._planning.layout import loads

    count, rate = len(parse_users(users)), limited_rate(link_rate)
    found: Forecast | None = None
    cover: Cover | None = None
    if files is not None and memory is not None and library is None and cache_size is None:
        result = loads.plan(count, files, memory)
        cached = loads.parse_memory(memory, files)
        if neighbours:
            from cachefs._planning.simulation.cover import cover_of_large_files

            cover = cover_of_large_files(count, cached / files)
    elif library is not None and cache_size is not None and files is None and memory is None:
        from cachefs._origin.placement.inventory import survey
        from cachefs._planning.simulation.forecast import SiteForecast, forecast

        budget = parse_budget(cache_size)
        result = found = forecast(survey(library), count, budget, rate, neighbours=neighbours)
        cover = found if isinstance(found, SiteForecast) else None
        files, cached = found.files, Fraction(found.cache_bytes * found.files, found.library_bytes)
    else:
        raise UsageError(
            "A plan needs one description of the library; give either --files and --memory, "
            "or --library and --cache-size."
        )
    if plot:
        from cachefs_cli.trade_off import draw

        draw(plot, count, files, cached)
    if as_json:
        fields = vars(result) | (vars(cover) if cover else {})
        print_json({k: float(v) if isinstance(v, Fraction) else v for k, v in fields.items()})
        return
    if found:
        _print_forecast(found, count, link_rate)
    else:
        _print_loads(result, count, files, cached)
    if cover:
        _print_cover(cover)


def _print_loads(result: "PlanResult", users: int, files: int, memory: "Fraction") -> None:
    print(f"{plural(users, 'user')}, {plural(files, 'file')}, {float(memory):g} in each cache.")
    print("Files sent when every user asks at once, at worst:")
    loads = {
        "ordinary caching": result.uncoded,
        f"cachefs, with {plural(result.rows, 'row')}": result.planned,
        "coded caching (Theorem 1)": result.coded,
        "coded caching with leaders": result.leaders,
        "exact optimum" if users == files == 2 else "best lower bound": result.lower_bound,
        "cut-set bound (Theorem 2)": result.cut_set,
    }
    rows = [
        (f"  {name}", f"{float(load):.3f}", f"= {load}" if 1 < load.denominator < 10**6 else "")
        for name, load in loads.items()
    ]
    print_table(rows, "<><")
    fill = files if users * memory > files else users * memory
    repaid = _repaid(fill - memory, result.uncoded - result.planned)
    print(
        f"Filling the caches first costs up to {float(fill):g} files on a shared link, where "
        f"ordinary caches cost {float(memory):g}.{repaid}"
    )


def _repaid(dearer: "Fraction | int", saving: "Fraction | int") -> str:
    """A sentence on when a fill that is so much `dearer` has paid for itself."""
    if dearer <= 0:
        return ""
    if saving <= 0:
        return " Such requests never win the difference back."
    times = plural(math.ceil(dearer / saving), "time")
    return f" The difference is won back once all have asked {times}."


def _print_forecast(found: "Forecast", users: int, link_rate: str) -> None:
    from cachefs._planning.simulation.forecast import SiteForecast

    print(
        f"{plural(found.files, 'file')}, {format_size(found.library_bytes)}; "
        f"{plural(users, 'user')} with {format_size(found.cache_bytes)} each."
    )
    print("Sent when every user asks at once for a different file or folder:")
    gain = f"{found.ordinary_bytes / found.planned_bytes:.2f}x" if found.planned_bytes else ""
    rows = [
        ("  no cache", format_size(found.no_cache_bytes), ""),
        ("  ordinary caching", format_size(found.ordinary_bytes), ""),
        ("  cachefs", format_size(found.planned_bytes), gain and f"a gain of {gain} over ordinary"),
    ]
    if isinstance(found, SiteForecast):
        nearby = f"and {format_size(found.neighbour_bytes)} from neighbours"
        rows[-1:] = [
            ("  cachefs, if no neighbour answers", format_size(found.coded_bytes), ""),
            ("  cachefs, with every machine on", format_size(found.planned_bytes), nearby),
        ]
    print_table(rows, "<><")
    print(
        f"The first night places {format_size(found.first_night_bytes)}. At {show(link_rate)} that "
        f"takes {format_duration(found.first_night_shared_seconds)} if all caches fill at once "
        f"over a shared link, and {format_duration(found.first_night_seconds)} one by one."
    )
    print("The whole bill on a shared link, in both directions, with headers and repair:")
    labels = {"no_cache": "no cache", "ordinary": "ordinary caching", "cachefs": "cachefs"}
    table = [("", "first night", "all asking once", "an idle month")] + [
        (f"  {labels[key]}", format_size(it.fill), format_size(it.rush), format_size(it.idle_month))
        for key, it in found.bills.items()
    ]
    print_table(table, "<>>>")
    ours, theirs = found.bills["cachefs"], found.bills["ordinary"]
    repaid = _repaid(ours.fill - theirs.fill, theirs.rush - ours.rush)
    print(f"Compression is not allowed for, since no file was read.{repaid}")


def _print_cover(cover: "Cover") -> None:
    # Rounded down, so that 100% means all.
    whole, half = (int(1000 * part) / 10 for part in (cover.covered, cover.covered_half_off))
    print(
        f"Between them the caches hold {whole:g}% of the library, "
        f"and {half:g}% with half of the machines off."
    )
    if cover.covered == 1 and cover.copies > 1:
        spare = plural(cover.copies - 1, "machine")
        print(f"Every file can be read without the origin with any {spare} off.")
