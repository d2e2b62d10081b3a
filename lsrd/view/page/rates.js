// Counts the packets of a recorded simulation that crossed a link in the second before a moment.

const WINDOW = 1;
const INSTANT = 1e-8; // times that differ by less than this are the same

/**
 * Returns how many packets of a run have crossed by `time`. A run is packets at even intervals: the
 * time of the first, the time of the last, their number and their bytes.
 */
function packetsUntil([first, last, packets], time) {
  if (time + INSTANT < first) return 0;
  if (time + INSTANT >= last) return packets;
  return Math.floor(((time + INSTANT - first) / (last - first)) * (packets - 1)) + 1;
}

/** Sums these runs over the second up to `time`, with the times of the first and last packet. */
function tally(runs, time) {
  const sum = { packets: 0, bytes: 0, first: Infinity, last: -Infinity };
  for (const run of runs) {
    const [first, last, packets, bytes] = run;
    const [before, until] = [packetsUntil(run, time - WINDOW), packetsUntil(run, time)];
    if (before === until) continue;
    const timeOf = (n) => first + ((last - first) * n) / Math.max(1, packets - 1);
    sum.packets += until - before;
    sum.bytes += ((until - before) * bytes) / packets;
    sum.first = Math.min(sum.first, timeOf(before));
    sum.last = Math.max(sum.last, timeOf(until - 1));
  }
  return sum;
}

/** Returns the tree with the rates that it and each of its copies have at this time. */
function withRates(tree, crossings, time) {
  /** Returns a tally for each label stack with which the tree's packets took this hop. */
  const talliesAt = (link, side) => {
    const all = crossings[`${tree.group} ${link} ${side}`] ?? [];
    const ours = all.filter(({ source }) => !tree.source || source === tree.source);
    const stacks = new Set(ours.map(({ labels }) => labels.join()));
    const runsOf = (stack) =>
      ours.filter(({ labels }) => labels.join() === stack).flatMap(({ runs }) => runs);
    return new Map([...stacks].map((stack) => [stack, tally(runsOf(stack), time)]));
  };
  const keyOf = (link, side, stack) => `${link} ${side} ${stack}`;
  const counted = new Set(tree.copies.map((c) => keyOf(c.link, c.side, c.labels.join())));
  const copies = tree.copies.map((copy) => {
    const tallies = talliesAt(copy.link, copy.side);
    let { packets, first } = tallies.get(copy.labels.join()) ?? tally([], time);
    // If the copy's labels have changed, the packets under its earlier labels count too.
    for (const [stack, earlier] of [...tallies].sort(([, a], [, b]) => b.last - a.last)) {
      const key = keyOf(copy.link, copy.side, stack);
      if (!earlier.packets || earlier.last >= first || counted.has(key)) continue;
      counted.add(key);
      [packets, first] = [packets + earlier.packets, earlier.first];
    }
    return { ...copy, rate: packets / WINDOW };
  });
  const sent = tree.origin && talliesAt(...tree.origin).get("");
  const rate = sent ? sent.packets / WINDOW : Math.max(0, ...copies.map((copy) => copy.rate));
  return { ...tree, copies, rate, bits: sent ? (8 * sent.bytes) / WINDOW : 0 };
}
