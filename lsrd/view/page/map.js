// Draws the nodes, links, trees and captions as SVG. All sizes are in pixels, so zooming in makes
// room for more captions.

const RADIUS = 10;
const ROOMY = 180; // the room around each node at which routers reach their full size
const FINGER = 24;
const LANE = 7;
const SHARES = [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74];
const MAX_AVOIDED = 200;

const isBox = (kind) => ["host", "lan"].includes(kind);
const colourLines = ({ colour, in_use }) => (colour ? [in_use ? `${colour} in use` : colour] : []);

class NetworkMap {
  constructor(chart, redraw, choose) {
    this.element = byId("map");
    this.nodes = new Map(chart.nodes.map((node) => [node.name, { ...node, neighbours: [] }]));
    const bundles = new Map();
    this.links = chart.links.map((ends) => {
      const [a, b] = ends.map((end) => this.nodes.get(end.node));
      a.neighbours.push(b);
      b.neighbours.push(a);
      const key = JSON.stringify([a.name, b.name].sort());
      const bundle = bundles.get(key) ?? bundles.set(key, []).get(key);
      const link = { a, b, bundle, names: ends.map((end) => `${end.node}:${end.interface}`) };
      bundle.push(link);
      return link;
    });
    this.ruler = document.createElement("canvas").getContext("2d");
    const fixed = (this.fixed = [...this.nodes.values()].filter((node) => node.at));
    this.routers = fixed.filter((node) => node.kind === "lsr");
    this.viewport = new Viewport(this.element, fixed, redraw);
    // Nodes keep their elements from one drawing to the next, and so they keep the focus too.
    for (const node of this.nodes.values()) node.element = this.elementOf(node);
    const elements = [...this.nodes.values()].map((node) => node.element);
    [this.below, this.above] = [svg("g", {}), svg("g", {})];
    this.element.append(this.below, svg("g", {}, elements), this.above);
    this.listen(choose);
  }

  listen(choose) {
    const { element, viewport } = this;
    const routerOf = ({ target }) => this.nodes.get(target.closest(".lsr")?.dataset.name);
    element.addEventListener("click", (event) => {
      if (event.detail && viewport.wasDragged) return;
      const router = routerOf(event) ?? this.routerNear(event);
      if (router) choose(router.name, false);
    });
    element.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && routerOf(event)) choose(routerOf(event).name, true);
    });
    // On the document, since Chromium makes an SVG element with a focus listener focusable.
    document.addEventListener("focusin", (event) => {
      if (event.target.matches(".lsr:focus-visible")) viewport.reveal(routerOf(event));
    });
  }

  /** Returns the router nearest to a click, since a router can be smaller than a fingertip. */
  routerNear(event) {
    const point = this.viewport.pointOf(event);
    const reach = Math.max(this.radius + 3, event.pointerType === "touch" ? FINGER : 6);
    const near = this.routers.filter((node) => distance(node, point) <= reach);
    return near.sort((a, b) => distance(a, point) - distance(b, point))[0];
  }

  /** Returns the node with this name or router id, or else the first whose name has the text. */
  find(text) {
    const nodes = [...this.nodes.values()];
    const has = (test) => nodes.find(({ name }) => test(name.toLowerCase(), text.toLowerCase()));
    return (
      nodes.find((node) => [node.name, node.id].includes(text)) ??
      has((name, wanted) => name === wanted) ??
      has((name, wanted) => name.startsWith(wanted)) ??
      has((name, wanted) => name.includes(wanted))
    );
  }

  /** Zooms in on a node, if the network is too crowded for every name to show. */
  goTo(node) {
    const centre = node.at ? node : node.neighbours.find((each) => each.at);
    const factor = ROOMY / this.viewport.room;
    if (factor > 1) this.viewport.zoom(factor);
    if (centre && !this.viewport.isFitted) this.viewport.centreOn(centre);
  }

  place() {
    const { fixed, viewport } = this;
    for (const node of fixed) Object.assign(node, viewport.placeOf(node));
    const { room } = viewport;
    this.radius = Math.max(2.5, RADIUS * Math.min(1, room / ROOMY));
    const obstacles = fixed.length > MAX_AVOIDED ? [] : fixed;
    const isCore = ({ a, b }) => a.at && b.at;
    for (const node of fixed) node.angles = [];
    for (const link of this.links.filter(isCore)) {
      const { a, b, bundle } = link;
      if (link === bundle[0]) bundle.arc = Arc.avoiding(a, b, obstacles, this.radius + 9);
      const bend =
        bundle.arc.bend + (bundle.indexOf(link) - (bundle.length - 1) / 2) * 2 * this.radius;
      link.arc = new Arc(a, b, a === bundle[0].a ? bend : -bend);
      a.angles.push(bearing(a, link.arc.at(0.1)));
      b.angles.push(bearing(b, link.arc.at(0.9)));
    }
    for (const node of fixed) this.placeHosts(node, Math.max(7, Math.min(60, room / 6)));
    for (const link of this.links) if (!isCore(link)) link.arc = new Arc(link.a, link.b);
  }

  /** Puts each of a node's hosts in the widest gap between the node's links. */
  placeHosts(node, reach) {
    const angles = node.angles.length ? node.angles : [0];
    for (const host of new Set(node.neighbours.filter((each) => !each.at))) {
      angles.sort((a, b) => a - b);
      const gaps = angles.map((angle, n) => (angles[n + 1] ?? angles[0] + 2 * Math.PI) - angle);
      const widest = gaps.indexOf(Math.max(...gaps));
      angles.push(angles[widest] + gaps[widest] / 2);
      Object.assign(host, moved(node, angles.at(-1), reach));
    }
  }

  /** `trees` are those to draw, and `isShown(group)` says whose members to mark. */
  draw(scene, trees, isShown, chosen) {
    const { width, height } = this.viewport.measure(chosen?.at && chosen);
    this.place();
    this.occupancy = new Occupancy(width, height);
    const down = new Set(scene.down);
    const dead = new Set(scene.dead);
    const unresponsive = new Map(scene.unresponsive);
    const senders = new Set(trees.map((tree) => tree.sender));
    const members = new Set(scene.members.filter(([, g]) => isShown(g)).map(([name]) => name));
    const silentEnds = (n) => (scene.silent ?? []).filter(([link]) => link === n).map(([, s]) => s);
    const links = this.links.map((link, n) => this.link(link, down.has(n), silentEnds(n), chosen));
    const lanes = this.lanes(trees);
    const copies = lanes.map((lane) => this.copy(lane));
    for (const node of this.nodes.values()) {
      const has = (names) => names.has(node.name);
      const roles = { sender: has(senders), member: has(members), chosen: node === chosen };
      this.node(node, { ...roles, dead: has(dead), unresponsive: has(unresponsive) });
    }
    const captions = this.captions(scene, trees.length === 1 ? lanes : [], chosen);
    this.below.replaceChildren(svg("g", {}, links, copies));
    this.above.replaceChildren(svg("g", {}, captions));
  }

  /** `silentEnds` are the sides from which the link drops everything, though it is up. */
  link(link, isDown, silentEnds, chosen) {
    const middle = link.arc.at(0.5);
    const isFaulty = isDown || silentEnds.length > 0;
    this.occupancy.takeArc(link.arc, 1);
    if (isFaulty) this.occupancy.take(middle, 12, 12);
    const d = `M${pointText(middle)}m-5-5l10 10m0-10l-10 10`;
    const cross = isFaulty && svg("path", { class: "cross", d });
    const senders = silentEnds.map((side) => link.names[side]).join(" and ");
    const fault = isDown ? ", down" : senders && `, silently drops all that is sent by ${senders}`;
    const title = svg("title", {}, link.names.join(" – ") + fault);
    const kind = classes({ link: true, down: isFaulty, near: [link.a, link.b].includes(chosen) });
    return svg("g", {}, title, link.arc.path(kind), cross);
  }

  /** Returns a lane for each copy. The lanes of one link run side by side. */
  lanes(trees) {
    const onLinks = new Map();
    for (const tree of trees) {
      for (const copy of tree.copies) {
        if (!onLinks.has(copy.link)) onLinks.set(copy.link, []);
        onLinks.get(copy.link).push({ tree, copy });
      }
    }
    return [...onLinks].flatMap(([number, lanes]) => {
      const { a, b, arc } = this.links[number];
      const isCore = a.at && b.at;
      const room = (isCore ? 3.4 : 1.8) * this.radius;
      const gap = Math.min(trees.length > 1 ? LANE : 1.7 * LANE, room / lanes.length);
      const thin = Math.min(1, gap / LANE + 0.1);
      return lanes.map(({ tree, copy }, n) => {
        const offset = (n - (lanes.length - 1) / 2) * gap;
        const lane = { tree, copy, thin, isCore, from: a, to: b, offset, arc: arc.shifted(offset) };
        lane.colour = trees.length === 1 && copy.colour;
        return copy.side
          ? { ...lane, from: b, to: a, offset: -offset, arc: lane.arc.reversed() }
          : lane;
      });
    });
  }

  copy({ tree, copy, arc, from, to, thin, colour }) {
    const before = (pixels) => 1 - (this.radius + pixels) / arc.length;
    const hasArrow = arc.length > 2 * this.radius + 22;
    const [tip, neck] = [arc.at(before(2)), arc.at(before(2 + 11 * thin))];
    const barbs = [-1, 1].map((side) =>
      moved(neck, bearing(neck, tip) + Math.PI / 2, 5 * side * thin),
    );
    const arrow = hasArrow && svg("polygon", { points: [tip, ...barbs].map(pointText).join(" ") });
    const bits = copy.bits ? `, BIER bits ${copy.bits.join(" ")}` : "";
    const stack = (stackText(copy.labels) || "plain IP") + bits;
    const rate = copy.rate === null ? "rate unknown" : `${copy.rate} packets/s`;
    const about = [stack, rate, ...colourLines(copy)].join(", ");
    const title = `${treeName(tree)} ${from.name} → ${to.name}: ${about}`;
    const stroke = arc.path("stroke", hasArrow ? before(10 * thin) : 1);
    const tube = copy.tunnelled && arc.path("tube");
    if (thin < 1) stroke.style.strokeWidth = 3 * thin;
    if (thin < 1 && tube) tube.style.strokeWidth = 8 * thin;
    this.occupancy.takeArc(arc, 4);
    if (hasArrow) this.occupancy.take(along(tip, neck, 0.5), 4, 4);
    const kind = classes({ copy: true, idle: copy.rate === 0, unknown: copy.rate === null });
    const attributes = { class: kind, "data-from": from.name, "data-to": to.name };
    const element = svg("g", attributes, svg("title", {}, title), tube, stroke, arrow);
    return coloured(element, tree, colour);
  }

  elementOf({ kind, name }) {
    const body = svg(isBox(kind) ? "rect" : "circle", { class: "body" });
    const button = kind === "lsr" && { tabindex: 0, role: "button" };
    return svg("g", { "data-name": name, ...button }, svg("title", {}), body);
  }

  node(node, state) {
    const { x, y, kind, name, element } = node;
    const [title, body] = element.children;
    const isActive = state.sender || state.member || state.chosen;
    const r = (node.r = this.radius * (kind !== "host" ? 1 : isActive ? 0.75 : 0.42));
    const tall = kind === "lan" ? r / 2 : r;
    const box = { x: x - r, y: y - tall, width: 2 * r, height: 2 * tall, rx: 2 };
    filled(body, isBox(kind) ? box : { cx: x, cy: y, r }, []);
    this.occupancy.take(node, 2 * r - 2, 2 * r - 2);
    const trouble = (state.dead && "(no daemon)") || (state.unresponsive && "(does not answer)");
    setText(title, [name, node.id, trouble].filter(Boolean).join(" "));
    element.setAttribute("class", `node ${kind} ${classes(state)}`);
  }

  /** Returns the captions, most important first. One that does not fit is only a tooltip. */
  captions(scene, lanes, chosen) {
    const around = (node) => (width, height) =>
      [4, 12].flatMap((gap) =>
        [
          [0, -1],
          [0, 1],
          [1, 0],
          [-1, 0],
          [0.8, -0.8],
          [-0.8, -0.8],
          [0.8, 0.8],
          [-0.8, 0.8],
        ].map(([x, y]) => ({
          x: node.x + x * (node.r + gap) + Math.sign(x) * (width / 2),
          y: node.y + y * (node.r + gap) + Math.sign(y) * (height / 2),
        })),
      );
    const roles = new Map();
    for (const [name, role] of scene.marks) roles.set(name, [...(roles.get(name) ?? []), role]);
    const marks = [...roles].map(([name, all]) =>
      this.caption("mark", [`${name} · ${all.join(", ")}`], around(this.nodes.get(name))),
    );
    const name = (node) => this.caption(node.id ? "name" : "minor", [node.name], around(node));
    const needsName = chosen && !roles.has(chosen.name);
    const first = needsName && this.caption("name", [chosen.name], around(chosen), true);
    const plain = [...this.nodes.values()].filter(
      (node) => node !== chosen && !roles.has(node.name) && this.viewport.shows(node),
    );
    const routers = this.radius > 3 ? plain.filter((node) => node.id).map(name) : [];
    // A host that is only named for its router needs no caption.
    const isNamed = (node) => !node.id && node.name !== `${node.neighbours[0]?.name}-host`;
    const others = plain.filter(isNamed).map(name);
    return [...marks, first, ...routers, ...others, ...this.stacks(lanes)];
  }

  /**
   * Returns a caption with the labels and the rate of each lane. In a crowded map it leaves out a
   * rate that equals the tree's, and a caption that repeats another.
   */
  stacks(lanes) {
    const isCrowded = this.radius < RADIUS;
    const shown = new Set();
    const longest = lanes.filter((lane) => lane.isCore).sort((a, b) => b.arc.length - a.arc.length);
    return longest.map(({ tree, copy, arc, offset, colour }) => {
      const hasRate = copy.rate && !(isCrowded && scaled(copy.rate) === scaled(tree.rate));
      const lines = [
        stackText(copy.labels) || "IP",
        ...(hasRate ? [`${scaled(copy.rate)}/s`] : []),
        ...colourLines(copy),
      ];
      if (isCrowded && shown.has(lines.join())) return null;
      const caption = this.stack(lines, arc, offset);
      if (caption) shown.add(lines.join());
      return caption && coloured(caption, tree, colour);
    });
  }

  /** Returns a caption on its lane, or beside it if the link is short or has other lanes. */
  stack(lines, arc, offset) {
    const extent = (angle, w, h) => Math.abs(Math.cos(angle)) * w + Math.abs(Math.sin(angle)) * h;
    const spots = (by) => SHARES.map((share) => arc.at(share, by));
    const on = (...size) =>
      !offset && arc.length > extent(arc.right + Math.PI / 2, ...size) + 2 * this.radius + 30
        ? spots(0)
        : [];
    const beside = (...size) =>
      (offset ? [Math.sign(offset)] : [1, -1]).flatMap((side) =>
        spots(side * (extent(arc.right, ...size) / 2 + 1)),
      );
    return this.caption("labels", lines, on) ?? this.caption("labels", lines, beside);
  }

  caption(kind, lines, spots, force = kind === "mark") {
    const fonts = { mark: "600 11px system-ui", labels: "10px monospace" };
    this.ruler.font = fonts[kind] ?? "600 12px system-ui";
    const padding = kind in fonts ? 4 : 0;
    const width =
      Math.max(...lines.map((text) => this.ruler.measureText(text).width)) + 2 * padding;
    const height = 11 * lines.length + (kind === "mark" ? 7 : padding);
    const centre = this.occupancy.best(spots(width, height), width, height, force);
    if (!centre) return null;
    this.occupancy.take(centre, width, height);
    const { x, y } = centre;
    const box = svg("rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 4 });
    const texts = lines.map((text, n) =>
      svg("text", { x, y: y + 11 * (n - (lines.length - 1) / 2) }, text),
    );
    return svg("g", { class: `caption ${kind}` }, box, texts);
  }
}
