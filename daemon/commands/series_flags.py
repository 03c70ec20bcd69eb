"""The flags that settle what a file of time series leaves open."""

import argparse

from adapters.files.layout import Layout


def add_series_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("if a message asks for them")
    order = group.add_mutually_exclusive_group()
    order.add_argument(
        "--day-first", action="store_const", const=True, help="01/02/2024 is in February"
    )
    order.add_argument(
        "--month-first",
        action="store_const",
        const=False,
        dest="day_first",
        help="01/02/2024 is in January",
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="the code page, such as cp1250")
    group.add_argument("--file-timezone", metavar="ZONE", help="the zone of the file's times")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an Excel workbook")
    group.add_argument("--time-column", metavar="NAME", help="the column with the time")
    group.add_argument("--name-column", metavar="NAME", help="what names a long table's series")
    group.add_argument("--stamps", choices=["start", "end"], help="where in its period a time is")


def layout_from(args: argparse.Namespace) -> Layout:
    return Layout(
        timezone=args.file_timezone,
        day_first=args.day_first,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        time_column=args.time_column,
        name_column=args.name_column,
        stamps=args.stamps,
    )
