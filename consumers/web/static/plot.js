// The chart of every page: uPlot, in an element that follows its own size and the colour scheme.

import { zone } from "./zone.js";

const DARK = matchMedia("(prefers-color-scheme: dark)");
const MS_PER_S = 1000;
const DRAG_PX = 6;

/**
 * The colour in the CSS variable `--name`. A canvas cannot follow one, so it is read at each draw.
 * @param {string} name
 * @returns {(plot: uPlot) => string}
 */
export const colour = (name) => (plot) =>
  getComputedStyle(plot.root).getPropertyValue(`--${name}`).trim();

/** @param {number} ms */
export const toScale = (ms) => ms / MS_PER_S;

/**
 * The time at a distance from the left edge of the plotted area.
 * @param {uPlot} plot
 * @param {number} left
 */
export const msAt = (plot, left) => plot.posToVal(left, "x") * MS_PER_S;

/**
 * @typedef {object} Drawing
 * @property {number[]} times In milliseconds.
 * @property {(uPlot.Series & { data: (number | null)[] })[]} series Painted in order. Null is a gap.
 * @property {(plot: uPlot) => void} onPoint Called when the cursor moves or leaves.
 * @property {(startMs: number, endMs: number) => void} [onDrag] Without it, nothing can be selected.
 * @property {(width: number) => number} [heightAt] Without it, the style sheet sets the height.
 * @property {(plot: uPlot) => void} [onDraw] Paints over the series.
 * @property {Partial<uPlot.Options>} options Scales, axes, bands and padding.
 */

/**
 * uPlot listens only to the mouse.
 * @param {uPlot} plot
 */
function selectByTouch(plot) {
  const { over } = plot;
  let from = 0;
  /** @param {PointerEvent} event */
  const across = ({ clientX }) =>
    Math.min(Math.max(clientX - over.getBoundingClientRect().left, 0), over.clientWidth);
  /** @type {(to: number, isDone: boolean) => void} */
  const select = (to, isDone) => {
    const width = Math.abs(to - from) < DRAG_PX ? 0 : Math.abs(to - from);
    plot.setSelect({ left: Math.min(from, to), width, top: 0, height: over.clientHeight }, isDone);
  };
  /** @type {(act: (event: PointerEvent) => void) => (event: PointerEvent) => void} */
  const ifTouch = (act) => (event) => {
    if (event.pointerType === "touch") act(event);
  };
  over.style.touchAction = "pan-y pinch-zoom";
  over.onpointerdown = ifTouch((event) => {
    from = across(event);
  });
  over.onpointermove = ifTouch((event) => select(across(event), false));
  over.onpointerup = ifTouch((event) => select(across(event), true));
  over.onpointercancel = ifTouch(() => select(from, false));
}

// It draws when it is put in the page, and lets go of everything when it is taken out.
export class TimePlot extends HTMLElement {
  /** @type {uPlot | undefined} */
  plot;
  #drawing;
  #watcher = new ResizeObserver(() => this.#fit());
  #repaint = () => this.plot?.redraw(false);

  /** @param {Drawing} drawing */
  constructor(drawing) {
    super();
    this.#drawing = drawing;
  }

  connectedCallback() {
    const { times, series, onPoint, onDrag, onDraw, options } = this.#drawing;
    /** @param {uPlot} plot */
    const select = (plot) => {
      const { left, width } = plot.select;
      if (width > 0) onDrag?.(msAt(plot, left), msAt(plot, left + width));
    };
    this.plot = new uPlot(
      {
        ...options,
        ...this.#size(),
        tzDate: (seconds) => uPlot.tzDate(new Date(seconds * MS_PER_S), zone),
        legend: { show: false },
        cursor: {
          x: Boolean(onDrag),
          y: false,
          points: { show: false },
          drag: { x: Boolean(onDrag), setScale: false, dist: DRAG_PX },
          bind: { dblclick: () => null },
        },
        series: [{}, ...series.map(({ data, ...look }) => ({ points: { show: false }, ...look }))],
        hooks: { setCursor: [onPoint], setSelect: [select], draw: onDraw ? [onDraw] : [] },
      },
      [times.map(toScale), ...series.map(({ data }) => data)],
      this,
    );
    if (onDrag) selectByTouch(this.plot);
    this.#watcher.observe(this);
    DARK.addEventListener("change", this.#repaint);
  }

  disconnectedCallback() {
    this.#watcher.disconnect();
    DARK.removeEventListener("change", this.#repaint);
    this.plot?.destroy();
    this.plot = undefined;
  }

  #size() {
    const width = this.clientWidth;
    return { width, height: this.#drawing.heightAt?.(width) ?? this.clientHeight };
  }

  #fit() {
    const size = this.#size();
    if (size.width !== this.plot?.width || size.height !== this.plot.height) {
      this.plot?.setSize(size);
    }
  }
}

customElements.define("time-plot", TimePlot);
