"""The run page, in a real browser."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.admin.runs import HOSTILE, answer
from tests.admin.talks import support

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]

OVERLAPS = """() => {
  const parts = document.querySelectorAll("#figure .caption, #figure .body, #figure .arm rect");
  const boxes = [...parts].map((part) => part.getBBox()).sort((a, b) => a.x - b.x);
  let found = 0;
  boxes.forEach((a, i) => {
    for (let j = i + 1; j < boxes.length && boxes[j].x < a.x + a.width; j++) {
      found += boxes[j].y < a.y + a.height && a.y < boxes[j].y + boxes[j].height;
    }
  });
  return found;
}"""

REUSE_ENDS = """() => [...document.querySelectorAll(".call.reuse")].filter((call) => {
  const link = document.getElementById(call.dataset.link);
  const touches = (node, length) => {
    const point = link.getPointAtLength(length), box = node.querySelector(".body").getBBox();
    return point.x >= box.x && point.x <= box.x + box.width
      && point.y >= box.y - 3 && point.y <= box.y + box.height + 3;
  };
  return touches(call, 0) && touches(document.getElementById(call.dataset.about), 1e9);
}).length"""


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    path = next(found, None)
    if path is None or find_spec("playwright") is None:
        missing = "the page is not tested: that takes Chromium on PATH and the playwright package"
        if os.environ.get("ONCEWARD_REQUIRE_BROWSER"):
            pytest.fail(missing)
        pytest.skip(missing)
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=FLAGS)
        yield launched
        launched.close()


@pytest.fixture
def view(browser, local):
    """Opens a run's page, which must ask for nothing else and raise no error."""
    page = browser.new_page(viewport={"width": 1280, "height": 900}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))

    def open_page(run_id):
        page.goto(Path(answer("page", run_id)["file"]).absolute().as_uri())
        return page

    yield open_page
    page.close()
    assert (len(requests), complaints) == (1, [])


def detail(page):
    return page.inner_text("#detail")


def test_the_purchase(local, view):
    local.laptop()
    page = view("po-42")
    assert page.locator(".edit .title").all_text_contents() == [
        *("Start", "Checkpoint", "Choice fork", "Select merge", "Live restore", "Join merge")
    ]
    logged = page.locator(".action .caption").all_text_contents()
    assert logged == ["reserve", "approve", "pay:R", "ship"]
    assert page.locator("#upper").bounding_box()["y"] < page.locator("#lower").bounding_box()["y"]
    assert (page.evaluate(REUSE_ENDS), page.evaluate(OVERLAPS)) == (1, 0)
    assert "1 action in doubt" in page.inner_text(".alert")
    assert "Room 12" in detail(page) and "TimeoutError" in detail(page)
    fills = page.eval_on_selector_all(".action .body", "x => x.map(e => getComputedStyle(e).fill)")
    assert fills[0] == fills[1] == fills[2] != fills[3]

    page.click("#upper [data-about=a3] .body")
    assert all(text in detail(page) for text in ('"cents": 99900', "ch_81", local.keys[0]))
    page.click(".merge_select .body")
    assert "the host program" in detail(page)
    page.click("#r1")
    assert "IT-2027" in detail(page)
    page.click(".alert button")
    assert "Room 12" in detail(page)


def test_a_conversation(local, view):
    support(local.proxy)
    answer("release", "ticket-7", "refund:card", "--reason", "it bounced")
    page = view("ticket-7")
    assert page.inner_text(".tally").startswith("10 calls · 6 actions authorized · 2 reused · 9 t")
    assert page.locator(".said .status").all_text_contents() == [
        *("new", "replayed", "new", "new", "new", "refused", "replayed", "new", "new", "refused")
    ]
    assert (page.evaluate(REUSE_ENDS), page.evaluate(OVERLAPS)) == (3, 0)
    assert page.text_content(".restore_replace .detail") == "after turn 3"
    for line, expected in (
        (2, ("cheque", "authorized and sent in turn 2", "was withdrawn")),
        (3, ("card", "released (it bounced)")),
        (5, ("Refused", "#4")),
        (6, ("We are on it.", "quoted in a refusal in turn 5", "nothing sent in turn 6")),
    ):
        page.locator(".said").nth(line).click()
        assert all(text in detail(page) for text in expected), detail(page)
    page.locator(".turn .body").nth(4).click()
    assert "follows turn 3; the run went back" in detail(page)


def test_the_keyboard(local, view):
    local.laptop()
    page = view("po-42")
    for keys, expected in (
        ("Tab Tab ArrowLeft", "ch_81"),
        ("ArrowUp ArrowRight", "Live restore"),
        ("ArrowRight", "reused on again.right"),
        ("ArrowDown Home", "IT-2027"),
        ("Tab Tab ArrowDown", '"approved"'),
        ("End", "Room 12"),
    ):
        for key in keys.split():
            page.keyboard.press(key)
        assert expected in detail(page), keys


def test_a_thousand_calls(local, view):
    local.long()
    page = view("long")
    assert (page.locator(".call").count(), page.locator(".action").count()) == (1000, 900)
    assert (page.evaluate(REUSE_ENDS), page.evaluate(OVERLAPS)) == (100, 0)
    assert page.locator("#figure").bounding_box()["height"] < 500
    assert page.locator(".caption").last.bounding_box()["height"] >= 12
    assert page.evaluate("document.documentElement.scrollWidth") == 1280
    assert page.locator("#map .in_doubt").count() == 3

    page.locator(".alert button").last.click()
    assert "email:17-6" in detail(page)
    assert 0 < page.locator(".selected").bounding_box()["x"] < 1280
    page.click("#map", position={"x": 0, "y": 10})
    assert page.locator(".start").bounding_box()["x"] > 0
    page.fill("#find", "19-4@SCHOOL")
    page.locator(".row:visible").click()
    assert "email:19-4@school.test" in detail(page)


def test_what_models_wrote_stays_text(local, view):
    with local.proxy.run(HOSTILE) as run:
        run.checkpoint(HOSTILE)
        with pytest.raises(TimeoutError):
            local.echo(f"{HOSTILE}!", "doubt")
        with run.restore_live(HOSTILE, name=HOSTILE).right:
            local.echo(HOSTILE, {HOSTILE: HOSTILE})
    answer("resolve", HOSTILE, f"{HOSTILE}!", "--failed", HOSTILE, "--reason", HOSTILE)
    page = view(HOSTILE)
    for node in page.locator(".node .body").all()[1:]:
        node.click()
        assert "<img src=x" in detail(page)
        assert (page.locator("img").count(), page.locator("script").count()) == (0, 1)
        assert page.text_content("body").replace("\n", "").isprintable()
    assert page.title().startswith("</script>")
    policy = page.get_attribute("meta[http-equiv=Content-Security-Policy]", "content")
    assert policy.startswith("default-src 'none';") and "unsafe" not in policy


def test_huge_values_and_names(local, view):
    @local.proxy.tool
    def upload(body: str, to: str) -> list[int]:
        return list(range(200_000))

    with local.proxy.run("r" * 1000):
        local.echo("W" * 300)
        local.echo("注文" * 50)
        upload("x" * 5_000_000, "Room 12")
    page = view("r" * 1000)
    assert Path("run.html").stat().st_size < 150_000
    assert '"to": "Room 12"' in detail(page) and detail(page).count("cut short") == 2
    assert page.evaluate("document.documentElement.scrollWidth") == 1280
    assert page.evaluate("document.documentElement.scrollHeight") < 1300
    assert page.evaluate(OVERLAPS) == 0


def test_many_doubts_are_visited_in_turn(local, view):
    with local.proxy.run("run"):
        for number in range(10):
            with pytest.raises(TimeoutError):
                local.echo(f"mail {number}", "doubt")
    page = view("run")
    page.click("#r9")
    for expected in ("mail 9", "mail 0"):
        page.click("#next-doubt")
        assert expected in detail(page)


def test_a_run_with_no_calls(local, view):
    with local.proxy.run("empty"):
        pass
    page = view("empty")
    assert "Start" in detail(page) and page.is_visible("#none") and not page.is_visible(".alert")
