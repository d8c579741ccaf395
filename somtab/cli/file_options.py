"""Options that settle what a table file leaves in doubt, for every command that reads one."""

from typing import Annotated

import typer

Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="Code page of a file that is not Unicode, e.g. cp1251.")
]
Delimiter = Annotated[
    str | None, typer.Option("--delimiter", metavar="CHAR", help="One character, 'tab' or 'space'. Default: detected.")
]
DecimalMark = Annotated[
    str | None, typer.Option("--decimal", metavar=".|,", help="Decimal mark in numbers such as 1,234 and 1.234.")
]
Header = Annotated[
    bool | None,
    typer.Option("--header/--no-header", help="Whether the first row holds names. Default: detected."),
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="dmy|mdy|ymd", help="Order in dates such as 01/02/03.")
]
Sheets = Annotated[
    list[str] | None, typer.Option("--sheet", metavar="SHEET", help="A workbook's sheet, by name or from 1.")
]
Missing = Annotated[
    list[str] | None, typer.Option("--na", metavar="TEXT", help="Another spelling of a missing value. Repeatable.")
]
Drop = Annotated[
    list[str] | None,
    typer.Option("--drop", metavar="COLUMNS", help="Columns to leave out: names or positions, with commas between."),
]
Categorical = Annotated[
    list[str] | None,
    typer.Option("--categorical", metavar="COLUMNS", help="Columns whose values are categories exactly as written."),
]
