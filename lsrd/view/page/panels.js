// Fills the panels beside the map: the list of trees, the events, and one router's tables.

const MAX_LISTED_EVENTS = 200;

/**
 * Changes the present children to match these, so that a click, a focus or a selection survives.
 * Children with the same tag must have attributes of the same names.
 */
function update(parent, children) {
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
  children.forEach((child, n) => {
    const old = parent.childNodes[n];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.nodeType === Node.ELEMENT_NODE && old.tagName === child.tagName) {
      for (const { name, value } of child.attributes) {
        if (name === "style") old.style.cssText = value; // the page's policy forbids the attribute
        else old.setAttribute(name, value);
      }
      update(old, [...child.childNodes]);
    } else old.replaceWith(child);
  });
}

/** Returns a line on how a stream is protected at one router that has members. */
function protectionLine({ node, protection, problem, in_use, carrying }) {
  const merges = protection === "hitless" && carrying.length > 0;
  const used = merges ? carrying.join(" and ") : in_use;
  const words = [`${node}: ${protection}`, used && `${used} in use`];
  if (problem) words.push(`not fully protected: ${problem}`);
  return html("small", { class: problem ? "unprotected" : "" }, words.filter(Boolean).join(", "));
}

function listTrees({ trees, total }, chosen) {
  const rows = trees.map((tree) => {
    const bits = tree.bits ? `, ${scaled(tree.bits, " ")}bit/s` : "";
    const without = tree.rate === null ? "rate unknown" : "no data";
    const rate = tree.rate ? `${scaled(tree.rate)} packets/s${bits}` : without;
    const name = treeName(tree);
    const title = html("b", {}, `${tree.sender ?? tree.source ?? "*"} → ${tree.group}`);
    const parts = [
      html("i", { class: "flowing" }),
      title,
      html("small", { class: "" }, `${tree.mode}, ${rate}`),
      ...tree.protection.map(protectionLine),
    ];
    const attributes = { value: name, title: name, "aria-pressed": name === chosen };
    return coloured(html("button", attributes, parts), tree);
  });
  let note =
    trees.length > 1 && (chosen ? "Click it again to see all." : "Click one to see its labels.");
  if (total > trees.length) note = `${total - trees.length} more are not drawn.`;
  if (!total) note = "None.";
  update(byId("trees"), note ? [...rows, html("p", {}, note)] : rows);
}

/**
 * `total` counts the events that have been forgotten too, and `limits` are notes on the recording.
 * `names` has each router's name, which is shown in place of its id.
 */
function listEvents({ events, total, limits = [] }, timeText, names) {
  const rows = events
    .slice(-MAX_LISTED_EVENTS)
    .reverse()
    .map(({ time, node, topic, text }) => {
      const named = text.replace(/\d+(\.\d+){3}(?![\d/])/g, (id) => names.get(id) ?? id);
      const parts = [html("time", {}, timeText(time)), " ", node && html("b", {}, node), " ", named];
      return html("li", { class: node ? "" : "scenario", title: `${topic}: ${text}` }, parts);
    });
  update(byId("events"), rows);
  const cut = `only the latest ${rows.length} of ${total.toLocaleString("en")} events are shown`;
  const notes = total > rows.length ? [cut, ...limits] : limits;
  setText(byId("unlisted"), notes.map(sentence).join(" "));
}

/** `read` has the router's tables and their time. Without it, `reason` says why there are none. */
function showRouter(node, read, reason, wanted, timeText) {
  byId("router").hidden = !node;
  if (!node) return;
  setText(byId("router-name"), `${node.name} ${node.id}`);
  setText(byId("read-at"), read ? `read at ${timeText(read.time)}` : "");
  const tables = read?.tables ?? [];
  const table = tables.find(({ name }) => name === wanted) ?? tables[0];
  const tab = ({ name }) =>
    html("button", { value: name, "aria-pressed": name === table.name }, name);
  update(byId("tabs"), tables.map(tab));
  if (!table) return update(byId("table"), [html("p", {}, reason)]);
  const line = (tag, cells) => html("tr", {}, ...cells.map((text) => html(tag, {}, text)));
  const head = table.headings.length > 0 && line("th", table.headings);
  const body = table.rows.map((cells) => line("td", cells));
  const notes = table.notes.map((text) => html("p", {}, text));
  update(byId("table"), [html("table", {}, head, body), ...notes]);
}
