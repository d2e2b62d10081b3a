// Plays a recorded simulation: the play, step and slider controls, and `#t=` in the address.

const REDRAW_MS = 100; // while it plays, the rates change even where the tables do not
const SECONDS = { "": 1, ns: 1e-9, us: 1e-6, µs: 1e-6, ms: 1e-3, s: 1, m: 60, min: 60, h: 3600 };

/** Returns the seconds in text such as `2.5` or `500ms`, or else NaN. */
function secondsIn(text) {
  const [, number, unit] = /^\s*(-?[\d.]+(?:e[-+]?\d+)?)\s*([a-zµ]*)\s*$/.exec(text) ?? [];
  return Number(number) * SECONDS[unit];
}

class Replay {
  constructor({ chart, frames, pool, events, crossings, limits }, redraw) {
    Object.assign(this, { frames, pool, events, limits, redraw, time: 0, playing: null });
    this.crossings = pool[crossings];
    this.routers = chart.nodes.filter((node) => node.kind === "lsr").map((node) => node.name);
    this.end = frames.at(-1).time;
    const changes = frames.filter((frame) => frame.change).map((frame) => frame.time);
    const jump = (time) => {
      this.forgetAddress();
      this.pause();
      this.seek(time);
    };
    byId("player").hidden = false;
    byId("slider").max = this.end;
    byId("slider").oninput = (event) => jump(Number(event.target.value));
    byId("play").onclick = () => {
      this.forgetAddress();
      if (this.playing) this.pause();
      else this.play();
    };
    byId("step").onclick = () => jump(changes.find((time) => time > this.time) ?? this.end);
    byId("back").onclick = () => jump(changes.findLast((time) => time < this.time) ?? 0);
    addEventListener("hashchange", () => this.followAddress());
    this.seek(0);
    if (!this.followAddress()) this.play();
  }

  /** Pauses at the time after `#t=`, and returns whether the address has one. */
  followAddress() {
    const text = new URLSearchParams(location.hash.slice(1)).get("t");
    showStatus("simulated");
    if (text === null) return false;
    const time = secondsIn(text);
    this.pause();
    if (Number.isNaN(time)) showStatus(`"${text}" is not a time; write #t=2.5 or #t=500ms`, true);
    else this.seek(time);
    if (time > this.end) showStatus(`simulated; the replay ends at ${this.end} s`);
    return true;
  }

  /** Removes `#t=` from the address. If it stayed, entering it again would do nothing. */
  forgetAddress() {
    if (location.hash) history.replaceState(null, "", location.href.split("#")[0]);
    showStatus("simulated");
  }

  seek(time) {
    this.time = byId("slider").value = Math.max(0, Math.min(time, this.end));
    byId("clock").textContent = `${this.timeText(this.time)} s`;
    const frame = this.frames.findLast((each) => each.time <= this.time + INSTANT);
    const isDue = performance.now() - this.drawn > REDRAW_MS;
    if (frame !== this.frame || isDue || !this.playing) this.redraw();
    this.frame = frame;
  }

  play() {
    if (this.time >= this.end) this.seek(0);
    let last = null;
    const advance = (now) => {
      this.seek(this.time + ((now - (last ?? now)) / 1000) * byId("speed").value);
      last = now;
      if (this.time < this.end) this.playing = requestAnimationFrame(advance);
      else this.pause();
    };
    this.playing = requestAnimationFrame(advance);
    byId("play").textContent = "Pause";
  }

  pause() {
    cancelAnimationFrame(this.playing);
    this.playing = null;
    byId("play").textContent = "Play";
    this.redraw();
  }

  timeText = (time) => time.toFixed(3);

  /** Returns what the page shows now. The recording refers to values by their pool numbers. */
  state(router) {
    const { pool, frame, time, limits } = this;
    this.drawn = performance.now();
    const whole = (key) => (n) => ({ ...pool[n], [key]: pool[n][key].map((item) => pool[item]) });
    const scene = pool[frame.scene];
    const trees = scene.trees.map(whole("copies")).map((t) => withRates(t, this.crossings, time));
    const events = this.events.filter((event) => event.time <= time + INSTANT);
    const number = pool[frame.tables][this.routers.indexOf(router)];
    const read = !scene.dead.includes(router) && pool[number];
    const tables = read && { time: read.time, tables: read.tables.map(whole("rows")) };
    return { scene: { ...scene, trees }, events, total: events.length, limits, tables };
  }
}
