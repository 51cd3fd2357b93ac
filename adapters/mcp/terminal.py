"""Lines for the operator. They quote files and servers, so control characters are escaped."""

import click


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def tell(message: str) -> None:
    click.echo(f"onceward-mcp: {printable(message)}", err=True)
