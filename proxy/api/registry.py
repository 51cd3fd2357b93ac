"""Adds a tool to its proxy, or a new version of one whose definition has been run again."""

from __future__ import annotations

from onceward.api.pickling import ProxySite, ProxyTool
from onceward.codec import callables
from onceward.decisions.tool import Tool
from onceward.model.workflow.declare import TOOL_ATTRIBUTE


def register(site: ProxySite, tool: ProxyTool, *, any_function: bool = False) -> None:
    """Make `tool` the one that its name stands for. Earlier versions keep working.

    Raises ValueError if another function has the name, unless `any_function` allows that.
    """
    _check_undoers(site, tool)
    earlier = site.tools.get(tool.name)
    if earlier is not None:
        is_same = callables.has_same_definition(earlier.function, tool.function)
        if _is_governed_already(site, tool) or not (is_same or any_function):
            raise ValueError(_name_is_taken(site, earlier, tool))
        tool.versions = earlier.versions
        if earlier.is_personal:
            tool.make_personal()
        elif not is_same or _may_act_for_another(earlier, tool):
            for each in (tool, *tool.versions):
                each.make_personal()
        tool.undoes = earlier.undoes
        if tool.instances and earlier.instances:
            tool.instances.first_callers = earlier.instances.first_callers
    tool.versions.add(tool)
    site.tools[tool.name] = tool
    for peer in list(site.tools.values()):
        tool.undoes = tool.undoes or tool.name in peer.undone_by
        if peer.name in tool.undone_by and not peer.undoes:
            for each in (peer, *peer.versions):
                each.undoes = True


def _check_undoers(site: ProxySite, tool: Tool) -> None:
    """Undoing a cancellation would make a booking that has no key, amount or undo of its own."""
    tools = site.tools | {tool.name: tool}
    pairs = [(each, tool) for each in tools.values() if tool.undo and tool.name in each.undone_by]
    pairs += [(tool, tools[name]) for name in tool.undone_by if name in tools and tools[name].undo]
    for first, undoer in pairs:
        raise TypeError(
            f"{first.name} is undone by {undoer.name}, so {undoer.name} cannot have an undo: that "
            f"would do a {first.name} which no key or limit knows of. Without one, a plan holds "
            f"{undoer.name} until it is kept"
        )


def _may_act_for_another(earlier: Tool, tool: Tool) -> bool:
    pairs = [(earlier.function, tool.function), (earlier.reconcile, tool.reconcile)]
    pairs += [(earlier.undo.function, tool.undo.function)] if earlier.undo and tool.undo else []
    return any(
        old != new and (callables.carries_state(old) or callables.carries_state(new))
        for old, new in pairs
    )


def _is_governed_already(site: ProxySite, tool: Tool) -> bool:
    """Whether the function is this very tool, so that each call would wait for itself."""
    inner = (getattr(each, TOOL_ATTRIBUTE, None) for each in callables.layers(tool.function))
    return any(each and each.name == tool.name and site.owns(each) for each in inner)


def _name_is_taken(site: ProxySite, earlier: Tool, tool: Tool) -> str:
    start = f"this proxy already has a tool named {tool.name!r}"
    if _is_governed_already(site, tool):
        return f"{start}, and this function is that tool. Declare it in one place only"
    old, new = (callables.defined_as(each.function) for each in (earlier, tool))
    return (
        f"{start}, which is {old}, so {new} cannot have that name. If both do the same thing, "
        "keep the name and remove one definition: under a new name the tool would not find its "
        "earlier actions, and would send them again. Only a tool that does something else needs "
        "a name= of its own"
    )
