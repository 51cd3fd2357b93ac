"use strict";
// All content is in the page already. This moves a selection over it, and writes no markup.
const byId = (id) => document.getElementById(id);
const scroller = byId("scroller"), map = byId("map"), rows = byId("rows");
const all = (selector) => [...document.querySelectorAll(selector)];
const upper = all("#upper .node"), lower = all("#lower .node");
const kin = new Map();
for (const node of [...upper, ...lower]) {
  if (!kin.has(node.dataset.about)) kin.set(node.dataset.about, []);
  kin.get(node.dataset.about).push(node);
}
const rowOf = (node) => node.dataset.about[0] === "a" ? byId("r" + node.dataset.about.slice(1)) : null;
let selected = null, tabRow = null;

function mark(node, on) {
  node.classList.toggle("selected", on);
  node.setAttribute("aria-pressed", on);
  node.setAttribute("tabindex", on ? 0 : -1);
  for (const each of kin.get(node.dataset.about)) each.classList.toggle("related", on);
  rowOf(node)?.setAttribute("aria-selected", on);
}

function offerRow(row) {
  if (tabRow) tabRow.tabIndex = -1;
  tabRow = row && !row.hidden ? row : rows.querySelector(".row:not([hidden])");
  if (tabRow) tabRow.tabIndex = 0;
}

function reveal(box, element, margin) {
  const outer = box.getBoundingClientRect(), inner = element.getBoundingClientRect();
  if (inner.left < outer.left + margin || inner.right > outer.right - margin) {
    box.scrollLeft += (inner.left + inner.right - outer.left - outer.right) / 2;
  }
  if (inner.top < outer.top || inner.bottom > outer.bottom) {
    box.scrollTop += (inner.top + inner.bottom - outer.top - outer.bottom) / 2;
  }
}

function select(node, focus) {
  if (!node) return;
  if (selected) mark(selected, false);
  mark(selected = node, true);
  const linked = node.dataset.link ? [node] : kin.get(node.dataset.about);
  const paths = linked.map((each) => byId(each.dataset.link ?? "")?.getAttribute("d") ?? "");
  byId("lit").setAttribute("d", paths.join(""));
  byId("detail").replaceChildren(byId("about-" + node.dataset.about).content.cloneNode(true));
  reveal(scroller, node, 30);
  const row = rowOf(node);
  offerRow(row);
  if (row && !row.hidden) reveal(rows, row, 0);
  focus?.focus({ preventScroll: true });
}

document.addEventListener("click", (event) => {
  const node = event.target.closest(".node"), pointer = event.target.closest("[data-go]");
  if (node) select(node, node);
  else if (pointer) {
    // A link in the details is replaced along with them, so it cannot keep the focus.
    const target = byId(pointer.dataset.go);
    select(target, pointer.closest("#detail") ? target : pointer);
  }
});

function onKeys(element, choose, focusOf) {
  element.addEventListener("keydown", (event) => {
    const moves = event.altKey || event.ctrlKey || event.metaKey ? {} : choose(event.target);
    if (!Object.hasOwn(moves, event.key)) return;
    event.preventDefault();
    const node = moves[event.key];
    if (node) select(node, focusOf(node));
  });
}

onKeys(byId("figure"), (node) => {
  if (!node.dataset.about) return {};
  const band = lower.includes(node) ? lower : upper, at = band.indexOf(node);
  const related = kin.get(node.dataset.about);
  return {
    ArrowLeft: band[at - 1], ArrowRight: band[at + 1], Home: band[0], End: band.at(-1),
    ArrowUp: band === lower ? related[0] : node, ArrowDown: related.at(-1), Enter: node, " ": node,
  };
}, (node) => node);

onKeys(rows, (row) => {
  const shown = all(".row:not([hidden])"), at = shown.indexOf(row);
  const go = (index) => shown[index] && byId(shown[index].dataset.go);
  return {
    ArrowUp: go(at - 1), ArrowDown: go(at + 1), Home: go(0), End: go(shown.length - 1),
    Enter: go(at), " ": go(at),
  };
}, rowOf);

byId("next-doubt")?.addEventListener("click", () => {
  const doubts = all("#lower .in_doubt");
  select(doubts[(doubts.indexOf(byId(selected.dataset.about)) + 1) % doubts.length]);
});

const haystacks = new Map();
function haystack(row) {
  if (!haystacks.has(row)) {
    const about = byId("about-" + row.dataset.go).content.querySelectorAll(".bar, pre, dd code");
    haystacks.set(row, [...about].map((part) => part.textContent).join(" ").toLowerCase());
  }
  return haystacks.get(row);
}
byId("find").addEventListener("input", (event) => {
  const wanted = event.target.value.trim().toLowerCase();
  for (const row of rows.children) row.hidden = !haystack(row).includes(wanted);
  offerRow(tabRow);
  byId("none").hidden = tabRow !== null;
});

// The band names stay in view, and the map shows which part of a long run is.
function followScroll() {
  byId("bands").setAttribute("transform", `translate(${scroller.scrollLeft} 0)`);
  map.toggleAttribute("hidden", scroller.scrollWidth <= scroller.clientWidth);
  byId("window").setAttribute("x", scroller.scrollLeft);
  byId("window").setAttribute("width", scroller.clientWidth);
}
function pan(event) {
  if (event.buttons !== 1) return;
  const box = map.getBoundingClientRect();
  const centre = (event.clientX - box.left) / box.width * scroller.scrollWidth;
  scroller.scrollLeft = centre - scroller.clientWidth / 2;
}
scroller.addEventListener("scroll", followScroll);
window.addEventListener("resize", followScroll);
map.addEventListener("pointerdown", (event) => { map.setPointerCapture(event.pointerId); pan(event); });
map.addEventListener("pointermove", pan);

select(document.querySelector("#lower .in_doubt") ?? lower.at(-1) ?? upper[0]);
followScroll();
