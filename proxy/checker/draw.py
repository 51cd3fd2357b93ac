"""Draws workflows and automata as Mermaid or DOT. Every name stays text, whoever wrote it."""

from __future__ import annotations

from collections.abc import Iterator

from onceward.checker import literal
from onceward.checker.question import Question
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import Choice, Flow, Pomset, Results, Seq, WorkflowCall

# The Mermaid brackets and the DOT shape of each kind of node.
_SHAPES = {
    "call": ("[", "]", "box"),
    "choice": ("{", "}", "diamond"),
    "parallel": ("{{", "}}", "hexagon"),
    "state": ("((", "))", "circle"),
    "complete": ("(((", ")))", "doublecircle"),
}

_Ends = tuple[list[int], list[int]]
"""The nodes at which a drawn term is entered, and those at which it is left."""


class _Graph:
    def __init__(self, format: str) -> None:
        if format not in ("mermaid", "dot"):
            raise ValueError(f"the format is 'mermaid' or 'dot', not {format!r}")
        self._format = format
        self._nodes: list[tuple[str, str]] = []
        self._edges: list[tuple[int, int, str]] = []

    def node(self, kind: str, text: str) -> int:
        self._nodes.append((kind, text))
        return len(self._nodes) - 1

    def connect(self, sources: list[int], targets: list[int], text: str = "") -> None:
        self._edges += [(source, target, text) for source in sources for target in targets]

    def __str__(self) -> str:
        return "".join(f"{line}\n" for line in getattr(self, f"_{self._format}")())

    def _mermaid(self) -> Iterator[str]:
        yield "flowchart LR"
        for number, (kind, text) in enumerate(self._nodes):
            yield f"    n{number}{_SHAPES[kind][0]}{_mermaid_text(text)}{_SHAPES[kind][1]}"
        for source, target, text in self._edges:
            yield f"    n{source} -->{f'|{_mermaid_text(text)}|' if text else ''} n{target}"

    def _dot(self) -> Iterator[str]:
        yield "digraph {"
        yield "    rankdir=LR;"
        for number, (kind, text) in enumerate(self._nodes):
            yield f"    n{number} [shape={_SHAPES[kind][2]}, label={_dot_text(text)}];"
        for source, target, text in self._edges:
            yield f"    n{source} -> n{target}{f' [label={_dot_text(text)}]' if text else ''};"
        yield "}"


def _visible(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text) or " "


def _mermaid_text(text: str) -> str:
    """Labels may hold HTML, Markdown, maths and icons, so all punctuation becomes an entity."""
    escaped = (each if each.isalnum() or each == " " else f"#{ord(each)};" for each in text)
    # Mermaid finds `direction LR` anywhere in a line, even between quotes.
    return '"' + "".join(escaped).replace("direction ", "direction#32;") + '"'


def _dot_text(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def _caption(call: WorkflowCall) -> str:
    return _visible(call.label if call.label == call.action else f"{call.label} ({call.action})")


def draw_workflow(flow: Flow, format: str) -> str:
    """The workflow as a flow chart, in the format "mermaid" or "dot"."""
    graph = _Graph(format)

    def fan(kind: str, parts: list[_Ends]) -> _Ends:
        opening = graph.node(kind, "one of" if kind == "choice" else "all of")
        graph.connect([opening], [entry for entries, _ in parts for entry in entries])
        exits = [each for _, exits in parts for each in exits]
        if kind == "choice":
            return [opening], exits
        closing = graph.node(kind, "join")
        graph.connect(exits, [closing])
        return [opening], [closing]

    def member(pomset: Pomset) -> _Ends:
        nodes = {call.name: graph.node("call", _caption(call)) for call in pomset.calls}
        for earlier, later in sorted(pomset.order):
            graph.connect([nodes[earlier]], [nodes[later]])
        followed = {earlier for earlier, _ in pomset.order}
        entries = [nodes[call.name] for call in pomset.first()]
        exits = [node for name, node in nodes.items() if name not in followed]
        wide = len(entries) > 1 or len(exits) > 1
        return fan("parallel", [(entries, exits)]) if wide else (entries, exits)

    def combine(term: Flow, parts: list[_Ends]) -> _Ends:
        if isinstance(term, WorkflowCall):
            node = graph.node("call", _caption(term))
            return [node], [node]
        if isinstance(term, Results):
            members = [member(each) for each in term.members]
            return members[0] if len(members) == 1 else fan("choice", members)
        if not isinstance(term, Seq):
            return fan("choice" if isinstance(term, Choice) else "parallel", parts)
        for at in range(1, len(parts)):
            graph.connect(parts[at - 1][1], parts[at][0])
        return parts[0][0], parts[-1][1]

    if flow.flaw:
        raise ValueError(f"the workflow is ill-formed: {flow.flaw}")
    exits = [graph.node("state", "start")]
    if flow is not flows.EMPTY:
        entries, last = flows.fold(flow, combine)
        graph.connect(exits, entries)
        exits = last
    graph.connect(exits, [graph.node("complete", "done")])
    return str(graph)


def draw_automaton(question: Question, format: str) -> str:
    """The minimal automaton of the safe executions. Raises `TooLarge` if they cannot be listed."""
    graph = _Graph(format)
    automaton, calls = literal.automaton(question), list(flows.calls(question.flow))
    for state in range(automaton["states"]):
        graph.node("complete" if state in automaton["complete"] else "state", str(state))
    if not automaton["states"]:
        graph.node("call", "no safe execution")
    for source, place, mode, target in automaton["moves"]:
        reuse = " (reuse)" if mode == "reuse" else ""
        graph.connect([source], [target], _caption(calls[place]) + reuse)
    return str(graph)
