"""Tables on a terminal."""

from typing import TYPE_CHECKING

from hbvjax.common.results import Frame

if TYPE_CHECKING:
    from rich.console import Console

_WIDEST_COLUMN = 60
_PADDING = 3


def _blocks(widths: list[int], room: int) -> list[list[int]]:
    """Split the columns into blocks that fit the screen, each led by the first column.

    No column is cut, since a cut number is a wrong number.
    """
    blocks = [[0]]
    for index in range(1, len(widths)):
        full = sum(widths[i] for i in blocks[-1]) + widths[index] > room + 2
        can_wrap_instead = widths[index] >= 40
        if full and len(blocks[-1]) > 1 and not can_wrap_instead:
            blocks.append([0])
        blocks[-1].append(index)
    return blocks


def print_table(screen: "Console", table: Frame, most: int) -> None:
    """Print a table. One of more than `most` rows is shown by its two ends."""
    from rich import box
    from rich.table import Table

    from hbvjax.reporting.text import cells

    too_long = len(table) > most
    ends = table.iloc[[*range(most // 2), *range(-most // 2, 0)]] if too_long else table
    header, rows, numeric = cells(ends)
    if too_long:
        rows.insert(most // 2, ["..."] * len(header))
    columns = zip(header, *rows, strict=True)
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) + _PADDING for column in columns]
    for block in _blocks(widths, screen.width):
        shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for i in block:
            shown.add_column(
                header[i],
                justify="right" if numeric[i] else "left",
                overflow="fold",
                no_wrap=widths[i] < 32,
            )
        for row in rows:
            shown.add_row(*(row[i] for i in block))
        screen.print(shown)
        screen.print()
