"""Run the official MCP conformance suite on a test server, directly and through the gateway.

It fails if a scenario passes directly and not through the gateway.
It fetches the suite with npx, and Node.js 22 too if the one on PATH is older.
"""

import collections
import contextlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SUITE = "@modelcontextprotocol/conformance@0.2.0-alpha.12"
"""The first line of releases with scenarios for the 2026 protocol, beside those for 2025."""
OLDEST_NODE = 22
SUITE_SECONDS = 600


@contextlib.contextmanager
def running(*arguments, announces_on):
    """A Python process, and the port in the first line that it prints."""
    process = subprocess.Popen(
        [sys.executable, *arguments], text=True, **{announces_on: subprocess.PIPE}
    )
    try:
        line = getattr(process, announces_on).readline()
        if not (port := re.search(r"(\d+)(/mcp)?$", line)):
            sys.exit(f"{arguments} did not start: {line}")
        yield f"http://127.0.0.1:{port[1]}/mcp"
    finally:
        process.terminate()
        process.communicate()


def suite_command():
    if not (shutil.which("node") and shutil.which("npx")):
        sys.exit("the conformance suite needs node and npx on PATH")
    version = subprocess.check_output(["node", "--version"], text=True)
    is_old = int(version.lstrip("v").partition(".")[0]) < OLDEST_NODE
    packages = [SUITE, f"node@{OLDEST_NODE}"] if is_old else [SUITE]
    return ["npx", "--yes", *(f"--package={each}" for each in packages), "--", "conformance"]


def run_suite(url, folder):
    """For each scenario that checked anything, the messages of its checks by their status."""
    command = [*suite_command(), "server", "--url", url, "--suite", "all", "-o", folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=SUITE_SECONDS)
    found = {}
    for file in sorted(folder.glob("*/checks.json")):
        name = re.fullmatch(r"server-(.+)-\d{4}-\d\d-\d\dT.*", file.parent.name)[1]
        checks = collections.defaultdict(dict)
        for each in json.loads(file.read_text()):
            checks[each["status"]][each["id"]] = each.get("errorMessage")
        if checks["FAILURE"] or checks["SUCCESS"]:
            found[name] = checks
    if not found:
        sys.exit(f"the suite ran no scenario: {done.stderr[-2000:]}")
    return found


def main():
    with (
        tempfile.TemporaryDirectory() as scratch,
        running("-m", "tests.conformance.server", announces_on="stdout") as server,
    ):
        direct = run_suite(server, Path(scratch, "direct"))
        options = ["--store", Path(scratch, "record.db"), "--listen", "0", "--url", server]
        with running("-m", "onceward.adapters.mcp", *options, announces_on="stderr") as gateway:
            through = run_suite(gateway, Path(scratch, "through"))

    passing = [name for name, checks in direct.items() if not checks["FAILURE"]]
    print(f"Directly: {len(passing)} of {len(direct)} scenarios pass.")
    print(f"  The test server fails: {', '.join(sorted(direct.keys() - set(passing)))}")
    lost = [name for name in passing if name not in through or through[name]["FAILURE"]]
    print(f"Through the gateway: {len(passing) - len(lost)} of those {len(passing)} pass.")
    for name in passing:
        if name not in through:
            print(f"  {name} checked nothing")
            continue
        for status in ("FAILURE", "WARNING"):
            for check in through[name][status].keys() - direct[name][status].keys():
                print(f"  {status} in {name}: {check}: {through[name][status][check]}")
    return bool(lost)


if __name__ == "__main__":
    sys.exit(main())
