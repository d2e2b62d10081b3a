// Geometry for the map, in pixels: points, curved links, and which parts of the screen are free.

const along = (a, b, share) => ({ x: a.x + (b.x - a.x) * share, y: a.y + (b.y - a.y) * share });
const distance = (a, b) => Math.hypot(b.x - a.x, b.y - a.y);
const bearing = (a, b) => Math.atan2(b.y - a.y, b.x - a.x);
const moved = (p, angle, by) => ({ x: p.x + Math.cos(angle) * by, y: p.y + Math.sin(angle) * by });
const pointText = ({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`;

/** A curve from a to b, whose middle is `bend` pixels to the right of the straight line. */
class Arc {
  constructor(a, b, bend = 0) {
    Object.assign(this, { a, b, bend, length: distance(a, b), right: bearing(a, b) + Math.PI / 2 });
  }

  /** Returns the straightest arc that does not seem to touch any of these nodes. */
  static avoiding(a, b, nodes, clearance) {
    const straight = new Arc(a, b);
    const { length, right } = straight;
    const [sin, cos] = [Math.sin(right), Math.cos(right)];
    const near = nodes
      .map(({ x, y }) => [
        ((x - a.x) * sin - (y - a.y) * cos) / length,
        (x - a.x) * cos + (y - a.y) * sin,
      ])
      .filter(([share]) => share > 0.02 && share < 0.98);
    const cost = (bend) =>
      near.reduce(
        (sum, [share, off]) => {
          const gap = Math.abs(off - 4 * bend * share * (1 - share));
          return sum + Math.max(0, clearance - gap) ** 2;
        },
        Math.abs(bend) / 4,
      );
    let [best, least] = [0, cost(0)];
    for (let step = 1; step <= 14 && least; step++) {
      for (const bend of [(step * length) / 70, (-step * length) / 70]) {
        if (cost(bend) < least) [best, least] = [bend, cost(bend)];
      }
    }
    return new Arc(a, b, best);
  }

  at(share, by = 0) {
    return moved(
      along(this.a, this.b, share),
      this.right,
      by + 4 * this.bend * share * (1 - share),
    );
  }

  shifted(by) {
    return new Arc(this.at(0, by), this.at(1, by), this.bend);
  }

  reversed() {
    return new Arc(this.b, this.a, -this.bend);
  }

  /** Returns an SVG path from the arc's start to this share of its length. */
  path(kind, share = 1) {
    const control = along(this.a, this.at(0.5, this.bend), share);
    const [start, pull, end] = [this.a, control, this.at(share)].map(pointText);
    return svg("path", { class: kind, d: `M${start}Q${pull} ${end}` });
  }
}

/** A grid of the screen's occupied squares, used to keep captions clear of other things. */
class Occupancy {
  static SQUARE = 4;
  static SOLID = 100;

  constructor(width, height) {
    this.columns = Math.ceil(width / Occupancy.SQUARE);
    this.rows = Math.ceil(height / Occupancy.SQUARE);
    this.costs = new Uint8Array(this.columns * this.rows);
  }

  /** Yields the number of each square under a box, or -1 for one that is off the screen. */
  *squares({ x, y }, width, height) {
    const at = (pixels) => Math.floor(pixels / Occupancy.SQUARE);
    for (let row = at(y - height / 2); row <= at(y + height / 2); row++) {
      for (let column = at(x - width / 2); column <= at(x + width / 2); column++) {
        const inside = row >= 0 && row < this.rows && column >= 0 && column < this.columns;
        yield inside ? row * this.columns + column : -1;
      }
    }
  }

  take(centre, width, height, cost = Occupancy.SOLID) {
    for (const n of this.squares(centre, width, height)) {
      if (n >= 0) this.costs[n] = Math.max(this.costs[n], cost);
    }
  }

  takeArc(arc, cost) {
    const steps = Math.min(400, Math.ceil(arc.length / Occupancy.SQUARE));
    for (let n = 0; n < steps; n++) this.take(arc.at(n / steps), 0, 0, cost);
  }

  /** Returns the least cluttered centre, or null if each covers something solid, unless forced. */
  best(centres, width, height, force) {
    let found = null;
    let least = Infinity;
    for (const [rank, centre] of centres.entries()) {
      let sum = rank;
      for (const n of this.squares(centre, width, height)) {
        const cost = this.costs[n] ?? Occupancy.SOLID;
        sum += cost === Occupancy.SOLID && !force ? Infinity : cost;
        if (sum >= least) break;
      }
      if (sum < least) [found, least] = [centre, sum];
    }
    return found;
  }
}
