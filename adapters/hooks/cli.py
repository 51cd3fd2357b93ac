"""`onceward hooks` and its subcommands."""

from __future__ import annotations

import json
import os

import click

from onceward import OncewardError
from onceward.adapters.hooks import gate, rules
from onceward.adapters.hooks import install as settings
from onceward.adapters.hooks.rules import SHELL
from onceward.adapters.hooks.state import Setup
from onceward.adapters.hooks.transcripts import AGENTS
from onceward.adapters.mcp.terminal import printable

EXIT_NO = 1

_agent = click.argument("agent", type=click.Choice(list(AGENTS)))
_any_agent = click.argument("agent", type=click.Choice(list(AGENTS)), required=False)
_project = click.option("--project", is_flag=True, help="For this repository alone.")
_config = click.option(
    "--config",
    metavar="FILE",
    help="The TOML file of rules. By default ~/.config/onceward/hooks.toml, if there is one.",
)


def _say(text: str) -> None:
    click.echo(printable(text))


def _need_parser() -> None:
    try:
        import onceward.adapters.hooks.shell  # noqa: F401
    except ImportError as error:
        raise OncewardError(f"the hooks need an extra: install onceward[hooks] ({error})") from None


@click.group()
def hooks() -> None:
    """Make a coding agent's comments, issues and messages go out once.

    \b
    Example:
      onceward hooks install claude

    Exit codes: 0 if all is well; 1 if `status` finds a problem or `scan` a repeat; 2 on an error.
    """


@hooks.command()
@_agent
@_project
@_config
@click.option("--trial", is_flag=True, help="Deny nothing; `status` lists what would have been.")
def install(agent: str, project: bool, config: str | None, trial: bool) -> None:
    """Add the hooks to the agent's settings, or bring them up to date."""
    _need_parser()
    from onceward.adapters.hooks.config import load

    setup, path = Setup(agent, None, config, trial), settings.settings_file(agent, project=project)
    store = load(setup).shown_store
    settings.read(path)
    if cause := settings.why_it_cannot_start(settings.command_for(setup)):
        raise OncewardError(f"the hook cannot start, so nothing was changed: {cause}")
    rules.load(setup)  # So that they are known if the file is broken before the first command.
    gate.note_problem(setup, "hook", "")
    is_new = settings.install(setup, path)
    _say(f"{'Installed' if is_new else 'Already installed'} in {path}")
    _say(f"The store is {store}")
    if trial:
        _say("This is a trial: nothing is denied. See `onceward hooks status` for what would be.")
    if is_new and agent == "codex":
        _say("Codex skips these hooks until you trust them: start it, and open /hooks.")
    elif is_new:
        _say("They apply to conversations that you start or resume from now on.")


@hooks.command()
@_agent
@_project
def uninstall(agent: str, project: bool) -> None:
    """Take the hooks out of the agent's settings. The store is kept."""
    path = settings.settings_file(agent, project=project)
    displaces = agent == "codex" and settings.displaces(settings.read(path))
    _say(f"Removed from {path}" if settings.uninstall(path) else f"Not installed in {path}")
    if displaces:
        _say("A hook of yours has moved up. Codex skips it until you trust it again in /hooks.")


@hooks.command()
@_any_agent
def status(agent: str | None) -> None:
    """Say whether the hooks work, and list the latest repeats that they met."""
    _need_parser()
    from onceward.adapters.hooks.status import report

    has_problem = False
    for name in [agent] if agent else AGENTS:
        paths = dict.fromkeys(settings.settings_file(name, project=p) for p in (False, True))
        found = {path: lines for path in paths if (lines := report(name, path))}
        if not found:
            _say(f"{AGENTS[name].TITLE}: not installed")
        for path, lines in found.items():
            _say(f"{AGENTS[name].TITLE}: {path}")
            for is_problem, text in lines:
                _say(f"  {'problem: ' * is_problem}{text}")
                has_problem |= is_problem
    raise click.exceptions.Exit(EXIT_NO * has_problem)


def _setup_in_use(config: str | None) -> Setup:
    """With no file named, that of the hooks which apply in this folder."""
    paths = (settings.settings_file(a, project=p) for p in (True, False) for a in AGENTS)
    installed = (hook.setup() for path in paths for hook in settings.ours(settings.read(path)))
    given = Setup("claude", config=config)
    return given if config else next(installed, given)


@hooks.command()
@click.argument("command")
@click.argument("arguments", required=False)
@_config
def explain(command: str, arguments: str | None, config: str | None) -> None:
    """Say how a command would be treated in this folder. Nothing is run or recorded.

    COMMAND is a shell line in quotes, or the name of an MCP tool with its ARGUMENTS as JSON.
    """
    _need_parser()
    from onceward.adapters.hooks.config import load
    from onceward.adapters.hooks.effects import effects_of

    is_tool = command.startswith("mcp__")
    try:
        given = json.loads(arguments or "{}") if is_tool else {"command": command}
    except ValueError:
        given = None
    if not isinstance(given, dict) or (arguments and not is_tool):
        raise click.UsageError("give one shell line in quotes, or a tool's name and a JSON object")
    file = load(_setup_in_use(config))
    effects = effects_of(command if is_tool else SHELL, given, os.getcwd(), file.rules())
    if not effects:
        _say("Not governed: it always passes.")
    for effect in effects:
        rule = file.rule(effect.name)
        signs = ["a result with no error" if is_tool else "exit status 0"] * effect.proof.by_status
        signs += ["a receipt in its output"] * bool(effect.proof.receipt)
        _say(f"Governed as {effect.name}")
        key = effect.target or "the same for every call"
        _say(f"  key: {key if effect.knows_target else 'unknown'}")
        _say(f"  success: {' or '.join(signs) or 'cannot be proved, so a repeat needs a check'}")
        if rule.runs_once:
            where = "all conversations" if rule.shared else "each conversation"
            _say(f"  runs once for its key in {where}")
        elif effect.unknown:
            _say(f"  never equals a success, since {effect.unknown}")
        if effect.is_many:
            _say("  may run more than once, so a limit, an approval or a once-only key denies it")
        if rule.approval:
            _say("  needs approval" if rule.approval is True else "  may need approval")


@hooks.command()
@_any_agent
@_config
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
def scan(agent: str | None, config: str | None, as_json: bool) -> None:
    """List repeated effects in this machine's transcripts. Nothing is changed or sent."""
    _need_parser()
    from onceward.adapters.hooks.config import load
    from onceward.adapters.hooks.scan import Scan

    known = load(_setup_in_use(config)).rules()
    scans = [Scan(name, known) for name in ([agent] if agent else AGENTS)]
    repeats = sorted(repeat for each in scans for repeat in each.repeats())
    files, calls = sum(each.files for each in scans), sum(each.calls for each in scans)
    unread = [path for each in scans for path in each.unread]
    if as_json:
        listed = [each._asdict() for each in repeats]
        click.echo(
            json.dumps({"transcripts": files, "calls": calls, "unread": unread, "repeats": listed})
        )
    else:
        for each in repeats:
            how = "went out again" if each.is_certain else "may have gone out again"
            when = each.time[:16].replace("T", " ")
            _say(f"{when} {each.name} ({each.target}) {how} after {each.after}")
            _say(f"  {each.transcript}")
        for path in unread:
            _say(f"Could not follow {path}")
        _say(f"Transcripts: {files}. Calls with an effect: {calls}. Repeats: {len(repeats)}.")
    raise click.exceptions.Exit(EXIT_NO * bool(repeats))
