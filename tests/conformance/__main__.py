"""Run the official MCP conformance suite on a test server, directly and through the gateway.

It fails if a scenario passes directly and not through the gateway, unless `EXCUSED` says why.
It needs Node.js 22 or later, and fetches the suite with npx.
"""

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

EXCUSED = {}
"""Scenarios that cannot pass through the gateway. docs/adapters/mcp.md gives the same reasons."""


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


def failures(url, folder):
    """For each scenario that checked anything, the messages of the checks that failed."""
    command = ["npx", "--yes", SUITE, "server", "--url", url, "--suite", "all", "-o", folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=SUITE_SECONDS)
    found = {}
    for file in sorted(folder.glob("*/checks.json")):
        name = re.fullmatch(r"server-(.+)-\d{4}-\d\d-\d\dT.*", file.parent.name)[1]
        checks = json.loads(file.read_text())
        failed = [each for each in checks if each["status"] == "FAILURE"]
        if failed or any(each["status"] == "SUCCESS" for each in checks):
            found[name] = [f"{each['id']}: {each.get('errorMessage')}" for each in failed]
    if not found:
        sys.exit(f"the suite ran no scenario: {done.stderr[-2000:]}")
    return found


def main():
    version = shutil.which("node") and subprocess.check_output(["node", "--version"], text=True)
    if not version or int(version.lstrip("v").partition(".")[0]) < OLDEST_NODE:
        sys.exit(f"the conformance suite needs Node.js {OLDEST_NODE} or later on PATH")
    with (
        tempfile.TemporaryDirectory() as scratch,
        running("-m", "tests.conformance.server", announces_on="stdout") as server,
    ):
        direct = failures(server, Path(scratch, "direct"))
        options = ["--store", Path(scratch, "record.db"), "--listen", "0", "--url", server]
        with running("-m", "onceward.adapters.mcp", *options, announces_on="stderr") as gateway:
            through = failures(gateway, Path(scratch, "through"))

    passing = [name for name, failed in direct.items() if not failed]
    lost = {name: through.get(name, ["it checked nothing"]) for name in passing}
    lost = {name: failed for name, failed in lost.items() if failed}
    print(f"Directly: {len(passing)} of {len(direct)} scenarios pass.")
    print(f"  Not served by the test server: {', '.join(sorted(direct.keys() - set(passing)))}")
    print(f"Through the gateway: {len(passing) - len(lost)} of those {len(passing)} pass.")
    for name, failed in lost.items():
        print(f"  {name}: {EXCUSED.get(name) or '; '.join(failed)}")
    return bool(lost.keys() - EXCUSED.keys())


if __name__ == "__main__":
    sys.exit(main())
