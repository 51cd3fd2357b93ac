"""`keygen` and `sign`: an authority's side of consent. Neither touches a store."""

from __future__ import annotations

from pathlib import Path
from typing import BinaryIO

import click

from onceward.admin import signing
from onceward.cli import display
from onceward.cli.options import json_option, note, refuse
from onceward.cli.output import emit_json
from onceward.model.workflow.authority import Authority

MAX_MESSAGE_BYTES = 64 * 2**20
MAX_KEY_BYTES = 2**16


@click.command()
@click.argument("name")
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The private key's file; NAME.key by default. The public half gets .pub added.",
)
@json_option
def keygen(name: str, output: Path | None, as_json: bool) -> None:
    """Make an authority's key, and its public half.

    \b
    Example:
      onceward keygen school

    Exit codes: 0 written, 1 refused because one of the two files exists, 2 error.
    """
    private = output or Path(f"{name}.key")
    public = Path(f"{private}.pub")
    try:
        authority = signing.make_key(name, private, public)
    except FileExistsError as error:
        refuse(f"{error.filename} exists, and a key is never overwritten")
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="NAME") from None
    key = authority.public_key.hex()
    if as_json:
        files = {"private_file": str(private), "public_file": str(public)}
        emit_json({"name": name, "public_key": key, **files})
    else:
        display.say(f"Made the authority {name}.")
        display.fields(
            {
                "private key": f"{private} (keep it away from the agent)",
                "public half": f"{public} (for Authority.load in the agent's process)",
                "public key": key,
            }
        )


@click.command()
@click.argument("message", type=click.File("rb"), default="-")
@click.option(
    "--key",
    "-k",
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The authority's private key.",
)
@json_option
def sign(message: BinaryIO, key: Path, as_json: bool) -> None:
    """Sign a consent, and print the signature in hexadecimal.

    MESSAGE is a file with the bytes of run.consent_message(edit), or stdin. What the signature
    allows is shown on stderr: read it before you hand the signature over. The agent's process
    passes it as consent=bytes.fromhex(signature).

    \b
    Example:
      onceward sign --key school.key consent.json

    Exit codes: 0 signed, 1 refused because it is not a consent message for this key, 2 error.
    """
    try:
        if key.stat().st_size > MAX_KEY_BYTES:
            raise ValueError(f"{key} is too large to be a key")
        authority = Authority.load(key)
        if not authority.can_sign:
            raise ValueError(f"{key} is the public half; signing takes the private key")
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--key") from None
    try:
        signed = signing.sign(authority, message.read(MAX_MESSAGE_BYTES))
    except signing.NotSigned as error:
        refuse(str(error))
    if as_json:
        emit_json(signed)
        return
    note(f"{signed['authority']} consents to {signed['edit']}")
    note(f"  run      {signed['run']}")
    note(f"  removes  {signed['removes'] or 'no required call'}")
    note(f"  details  {display.as_text(signed['details'])}")
    note(f"  only while the run's journal ends in {signed['record']}")
    click.echo(signed["signature"])
