// Polls the server for a running lab's state, and shows a warning when the picture is out of date.

const POLL_MS = 400;
const TIME_OUT_MS = 10_000;
const STALE = 3; // seconds
const MAX_NAMED = 3;
const EMPTY_SCENE = { down: [], dead: [], marks: [], members: [], trees: [], total: 0 };

class Lab {
  constructor({ run }, redraw) {
    Object.assign(this, { run, redraw, router: null, taken: Date.now(), isAnswered: true });
    this.page = Math.random().toString(36).slice(2);
    this.latest = { scene: null, events: [], total: 0 };
    this.updateStatus();
    this.poll();
    setInterval(() => this.updateStatus(), POLL_MS);
  }

  async poll() {
    const { page, router } = this;
    const asked = Date.now();
    try {
      const query = new URLSearchParams({ page, router: router ?? "" });
      const answer = await fetch(`state?${query}`, { signal: AbortSignal.timeout(TIME_OUT_MS) });
      // Another `lsrd view` has the port now. It shows a replay, or a lab with a map of its own.
      if (answer.status === 404) return location.reload();
      const state = await answer.json();
      if (state.run !== this.run) return location.reload();
      Object.assign(this, { latest: { ...state, router }, taken: asked - 1000 * state.age });
      this.isAnswered = true;
      this.redraw();
    } catch {
      this.isAnswered = false;
    }
    this.updateStatus();
    setTimeout(() => this.poll(), POLL_MS);
  }

  updateStatus() {
    const { ended, scene } = this.latest;
    const age = Math.floor((Date.now() - this.taken) / 1000);
    const isOld = age >= STALE;
    const late = scene?.unresponsive ?? [];
    document.body.classList.toggle("stale", Boolean(ended || isOld));
    if (ended) showStatus("no longer live: the lab has ended", true);
    else if (isOld) {
      const cause = this.isAnswered ? "" : "lsrd view does not answer, and ";
      showStatus(`no longer live: ${cause}the picture is ${age} s old`, true);
    } else if (late.length) {
      const names = late.slice(0, MAX_NAMED).map(([name]) => name);
      const more = late.length > MAX_NAMED ? ` and ${late.length - MAX_NAMED} more` : "";
      const longest = Math.max(...late.map(([, seconds]) => seconds));
      const who = names.join(", ") + more;
      showStatus(`no answer from ${who}: that part of the picture is ${longest} s old`, true);
    } else showStatus(scene ? "live" : "reading the lab");
  }

  timeText = (time) => new Date(time * 1000).toTimeString().slice(0, 8);

  state(router) {
    const { latest } = this;
    this.router = router;
    // The last scenes before the end show only the order in which the daemons were stopped.
    const scene = (!latest.ended && latest.scene) || EMPTY_SCENE;
    const tables = !latest.ended && latest.router === router && latest.tables;
    return { ...latest, scene, tables };
  }
}
