"""What the readers of all formats are asked for."""

from typing import NamedTuple


class Request(NamedTuple):
    """Which table to look for in a file, according to the command's options.

    Attributes
    ----------
    keys : list of str
        The columns that the header must have.
    time : str
        A column that the header is likely to have.
    encoding : str or None
        The code page of a text file, if the user named it.
    sheet : str or None
        The sheet of a workbook, if the user named it.
    sheet_flag : str
        The flag that names this file's sheet, for messages.
    usual_sheet : str or None
        The sheet to read, if the user named none and a workbook has it.
    is_plan : bool
        A plan need not have every key, and its percentages are not plain numbers.
    """

    keys: list[str]
    time: str
    encoding: str | None
    sheet: str | None
    sheet_flag: str
    usual_sheet: str | None = None
    is_plan: bool = False
