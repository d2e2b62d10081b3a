// Pans and zooms the map, and handles the mouse and touch gestures for that.

const MARGIN = 56;
const MAX_ZOOM = 64;
const DRAG = 5; // a pointer that moves further than this is not clicking

/**
 * A node's place is its coordinates times `wide` and `tall`, plus `x` and `y`. While the map is
 * fitted, these follow the size of the element. Otherwise they stay when the size changes.
 */
class Viewport {
  constructor(element, nodes, redraw) {
    Object.assign(this, { element, nodes, redraw, isFitted: true, wasDragged: false });
    this.measure();
    this.listen();
    new ResizeObserver(redraw).observe(element);
  }

  placeOf = ({ at }) => ({ x: this.x + at[0] * this.wide, y: this.y + at[1] * this.tall });

  shows = ({ x, y }) => x > 0 && x < this.width && y > 0 && y < this.height;

  pointOf({ clientX, clientY }) {
    const { left, top } = this.element.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  }

  /** Reads the element's present size. If that has changed, the node `kept` stays in view. */
  measure(kept) {
    const { width, height } = this.element.getBoundingClientRect();
    const hasChanged = width !== this.width || height !== this.height;
    const widened = width - this.width;
    Object.assign(this, { width, height });
    if (this.isFitted) Object.assign(this, this.fitting());
    else if (hasChanged) {
      this.x += widened / 2;
      if (kept) this.reveal(kept);
    }
    return { width, height };
  }

  /** Returns the scale and offset that show every node. `room` is the pixels between nodes. */
  fitting() {
    const { nodes, width, height } = this;
    const [across, down] = [width, height].map((size, axis) => {
      const values = nodes.map((node) => node.at[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      const margin = Math.min(nodes.length < 12 ? 1.6 * MARGIN : MARGIN, size / 6);
      return { middle: (low + high) / 2, scale: Math.max(size - 2 * margin, 50) / (high - low) };
    });
    // A map may be stretched a little to fill the window.
    const even = Math.min(across.scale, down.scale, 300);
    const [wide, tall] = [across, down].map((axis) => Math.min(axis.scale, 1.35 * even));
    const [x, y] = [width / 2 - across.middle * wide, height / 2 - down.middle * tall];
    return { wide, tall, x, y, room: Math.sqrt((width * height) / nodes.length) };
  }

  fit() {
    this.isFitted = true;
    this.measure();
    this.redraw();
  }

  /** Zooms so that the point `around` stays put. Zooming out ends when the whole map fits. */
  zoom(factor, around = { x: this.width / 2, y: this.height / 2 }) {
    const now = this.wide / this.fitting().wide;
    if (factor < 1 && now * factor <= 1 + 1e-9) return this.fit();
    const by = factor > 1 ? Math.min(factor, Math.max(1, MAX_ZOOM / now)) : factor;
    for (const scale of ["wide", "tall", "room"]) this[scale] *= by;
    this.pan((around.x - this.x) * (1 - by), (around.y - this.y) * (1 - by));
  }

  pan(right, down) {
    Object.assign(this, { x: this.x + right, y: this.y + down, isFitted: false });
    this.redraw();
  }

  centreOn(node) {
    const { x, y } = this.placeOf(node);
    this.pan(this.width / 2 - x, this.height / 2 - y);
  }

  /** Pans just far enough to bring a node well inside the edges. */
  reveal(node) {
    if (this.isFitted) return;
    const shift = (at, size) => {
      const margin = Math.min(MARGIN, size / 2);
      return Math.max(margin, Math.min(at, size - margin)) - at;
    };
    const { x, y } = this.placeOf(node);
    this.pan(shift(x, this.width), shift(y, this.height));
  }

  /** Listens for gestures. One pointer drags the map, and two also pinch it. */
  listen() {
    const { element } = this;
    const pointers = new Map();
    element.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      // The arrow under the pointer may be drawn anew, and would take the gesture with it.
      element.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, this.pointOf(event));
      this.wasDragged = pointers.size > 1;
    });
    element.addEventListener("pointermove", (event) => {
      const [from, to] = [pointers.get(event.pointerId), this.pointOf(event)];
      if (!from || (!this.wasDragged && distance(from, to) < DRAG)) return;
      const [, other] = [...pointers].find(([id]) => id !== event.pointerId) ?? [];
      pointers.set(event.pointerId, to);
      this.wasDragged = true;
      if (!other) return this.pan(to.x - from.x, to.y - from.y);
      const [before, after] = [from, to].map((point) => along(point, other, 0.5));
      this.pan(after.x - before.x, after.y - before.y);
      this.zoom(Math.max(1, distance(to, other)) / Math.max(1, distance(from, other)), after);
    });
    for (const type of ["pointerup", "pointercancel"]) {
      element.addEventListener(type, (event) => pointers.delete(event.pointerId));
    }
    const onWheel = (event) => {
      event.preventDefault();
      // A pinch on a touchpad comes as a wheel with Ctrl, in much smaller steps.
      const isPinch = event.ctrlKey && Math.abs(event.deltaY) < 50;
      this.zoom(2 ** (-event.deltaY / (isPinch ? 70 : 400)), this.pointOf(event));
    };
    element.addEventListener("wheel", onWheel, { passive: false });
  }
}
