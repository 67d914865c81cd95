"""`gpucsem check`."""

import json
from collections import Counter
from typing import Annotated, Any

import typer

import gpucsem
from gpucsem.cli.options import Config, Crs, Overrides
from gpucsem.cli.tables import print_columns
from gpucsem.errors import ScreeningError
from gpucsem.spelling import counted

_WIDEST_CELL = 28


def check(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A logbook, a survey or results.")],
    mth5_files: Annotated[
        list[str] | None, typer.Argument(metavar="[MTH5 FILES]", help="The logbook's recordings.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    crs: Crs = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Show how a logbook's tables are read, and list all that makes no physical sense."""
    found = gpucsem.check(
        source, config, overrides=overrides or (), mth5_files=mth5_files or None, crs=crs
    )
    columns = {str(key): values.values.tolist() for key, values in found.items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    counts = Counter(columns["level"])
    summary = ", ".join(
        f"{n} {level}{'s' if n > 1 else ''}" for level, n in counts.items() if level != "note"
    )
    if as_json:
        print(json.dumps(rows, indent=2))
    else:
        for table in found.attrs.get("tables", []):
            _print_reading(table)
        for row in rows:
            named = f" [{row['check']}]" if row["check"] != "input" else ""
            text = f"{row['subject']}: {row['text']}".removeprefix(": ")
            print(f"{row['level'].capitalize()}{named}: {text}")
        print(f"Found {summary or 'nothing wrong'}.")
    if counts["refusal"]:
        raise ScreeningError("This input is refused as it is.")


def _print_reading(table: dict[str, Any]) -> None:
    sheet = f', sheet "{table["sheet"]}"' if table["sheet"] else ""
    kind = table["kind"].replace("_", " ").capitalize()
    print(f"{kind}: {table['file']}{sheet}, {counted(table['rows'], 'row')}")
    lines = [("  column", "role", "unit", "first value", "read as")]
    for column in table["columns"]:
        is_used = column["value"] is not None
        role = column["role"] if is_used else "not used"
        texts = (f"  {column['title']}", role, column["unit"], column["cell"], column["value"])
        lines.append(tuple(f"{text or '-':.{_WIDEST_CELL}}" for text in texts))  # type: ignore[arg-type]
    print_columns(list(map(list, zip(*lines, strict=True))), width=120)
    print()
