"""Prints the effects that were counted, as the README's table has them."""


def pytest_terminal_summary(terminalreporter):
    reports = (r for outcome in ("passed", "failed") for r in terminalreporter.getreports(outcome))
    rows = sorted(row for each in reports for name, row in each.user_properties if name == "row")
    if rows:
        terminalreporter.section("effects without the hooks, and with them")
    for story, agent, without, with_hooks in rows:
        terminalreporter.line(f"{story.replace('_', ' '):30}{agent:8}{without:3}{with_hooks:3}")
