// The page's entry point. It connects the map, the panels and the keyboard to a feed of scenes,
// which is either a recorded simulation or a running lab.

const ZOOM_STEP = 1.5;
const PAN_STEP = 80;
const DIRECTIONS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const BUTTON_KEYS = {
  " ": "play",
  ArrowRight: "step",
  ArrowLeft: "back",
  "+": "zoom-in",
  "=": "zoom-in",
  "-": "zoom-out",
  0: "fit",
};

function showStatus(text, isAlarm = false) {
  setText(byId("status"), text);
  byId("status").classList.toggle("lost", isAlarm);
}

/** Returns the reason why a router has no tables to show. */
function whyNoTables(router, { scene, ended }) {
  if (ended) return "The lab has ended.";
  if (scene.dead.includes(router)) return "Its daemon is not running.";
  return new Map(scene.unresponsive).has(router) ? "Its daemon does not answer." : "Reading…";
}

/** Tells whether the focused element uses this key itself. */
function isTakenBy(element, key) {
  if (element.matches("#search")) return true;
  if (key === " ") return element.matches("button, select");
  return key in DIRECTIONS && element.matches("select, #table");
}

function main() {
  const data = JSON.parse(byId("data").textContent);
  const chosen = { tree: null, node: null, table: "trees" };
  const names = new Map(data.chart.nodes.map((node) => [node.id, node.name]));
  let isDue = false;

  function redraw() {
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  function draw() {
    isDue = false;
    const router = chosen.node?.kind === "lsr" ? chosen.node : null;
    const state = feed.state(router?.name);
    const { scene } = state;
    giveColours(scene.trees);
    const only = scene.trees.find((tree) => treeName(tree) === chosen.tree);
    showRouter(router, state.tables, whyNoTables(router?.name, state), chosen.table, feed.timeText);
    listTrees(scene, only && chosen.tree);
    listEvents(state, feed.timeText, names);
    map.draw(scene, only ? [only] : scene.trees, (g) => !only || g === only.group, chosen.node);
  }

  function choose(what, value) {
    chosen[what] = value;
    redraw();
  }

  /** Opens a router's tables. By key it also focuses them, since they are last in tab order. */
  function open(name, isByKey) {
    choose("node", map.nodes.get(name));
    draw();
    if (isByKey) byId("table").focus();
  }

  function close() {
    const { node } = chosen;
    const hadFocus = byId("router").contains(document.activeElement);
    choose("node", null);
    if (hadFocus) node.element.focus();
  }

  function search() {
    const text = byId("search").value.trim();
    const node = text && map.find(text);
    setText(byId("found"), text && !node ? `No node matches "${text}".` : "");
    if (!node) return;
    open(node.name, false);
    map.goTo(node);
    if (node.kind === "lsr") node.element.focus({ preventScroll: true });
  }

  /** Zooms around the chosen node if that is on the screen, so that it stays there. */
  function zoom(factor) {
    const { node } = chosen;
    map.viewport.zoom(factor, node && map.viewport.shows(node) ? node : undefined);
  }

  /** Handles a key, and returns whether it was used. */
  function onKey({ key, target, shiftKey }) {
    const button = byId(BUTTON_KEYS[key]);
    if (key === "Escape" && chosen.node) close();
    else if (key === "Escape" && chosen.tree) choose("tree", null);
    else if (isTakenBy(target, key)) return false;
    else if (key === "/") byId("search").focus();
    else if (shiftKey && key in DIRECTIONS) {
      map.viewport.pan(...DIRECTIONS[key].map((sign) => sign * PAN_STEP));
    } else if (button && !button.closest("[hidden]")) button.click();
    else return false;
    return true;
  }

  const onButton = (act) => (event) => {
    const button = event.target.closest("button");
    if (button) act(button.value);
  };
  byId("trees").onclick = onButton((name) => choose("tree", name === chosen.tree ? null : name));
  byId("tabs").onclick = onButton((name) => choose("table", name));
  byId("close").onclick = close;
  byId("zoom-in").onclick = () => zoom(ZOOM_STEP);
  byId("zoom-out").onclick = () => zoom(1 / ZOOM_STEP);
  byId("fit").onclick = () => map.viewport.fit();
  byId("finder").addEventListener("submit", (event) => {
    event.preventDefault();
    search();
  });
  byId("search").addEventListener("focus", (event) => event.target.select());
  byId("search").addEventListener("input", ({ inputType = "insertReplacementText" }) => {
    if (inputType === "insertReplacementText") search(); // a suggestion was picked
    else setText(byId("found"), "");
  });
  document.addEventListener("keydown", (event) => {
    if (!event.altKey && !event.ctrlKey && !event.metaKey && onKey(event)) event.preventDefault();
  });
  filled(byId("names"), {}, data.chart.nodes.map(({ name }) => html("option", { value: name })));
  byId("name").textContent = data.chart.name;
  document.title = `${data.chart.name} – lsrd view`;
  const map = new NetworkMap(data.chart, redraw, open);
  const feed = data.frames ? new Replay(data, redraw) : new Lab(data, redraw);
  draw();
}

main();
