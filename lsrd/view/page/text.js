// Small functions that create elements, format text and assign the trees' colours. Names come from
// users' files, so they only ever become text nodes.
"use strict";

const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children.flat()) if (child) element.append(child);
  return element;
}

const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);

const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);

/** Leaves equal text alone, since a screen reader announces every change to a status. */
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

const classes = (flags) =>
  Object.keys(flags)
    .filter((name) => flags[name])
    .join(" ");

function scaled(number, gap = "") {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(number, 1)) / 3));
  const value = number / 1000 ** power;
  return Number(value.toFixed(value < 10 ? 1 : 0)) + gap + ["", "k", "M", "G"][power];
}

const RESERVED = { 4: "X", 5: "Y", 6: "Z" };
const stackText = (labels) => labels.map((label) => RESERVED[label] ?? label).join(" ");
const treeName = (tree) => `(${tree.source ?? "*"}, ${tree.group})`;

const PALETTE = [
  "#0b6bcb",
  "#d9480f",
  "#0c8f6b",
  "#b5179e",
  "#b08900",
  "#0aa2c0",
  "#7048e8",
  "#7f5539",
  "#e64980",
  "#5c940d",
];
const colours = new Map();

/** Gives each new tree a colour, which it keeps for as long as it exists. */
function giveColours(trees) {
  const names = new Set(trees.map(treeName));
  for (const name of colours.keys()) if (!names.has(name)) colours.delete(name);
  for (const name of names) {
    const taken = new Set(colours.values());
    const free = PALETTE.find((colour) => !taken.has(colour));
    if (!colours.has(name)) colours.set(name, free ?? PALETTE[colours.size % PALETTE.length]);
  }
}

/** `own` is "red" or "blue", for a part of a protected stream that is drawn alone. */
function coloured(element, tree, own) {
  element.style.setProperty("--tree", own ? `var(--${own})` : colours.get(treeName(tree)));
  return element;
}
