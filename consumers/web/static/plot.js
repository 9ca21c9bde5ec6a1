// The chart of every page: uPlot, in an element that follows its own size and the colour scheme.

const DARK = matchMedia("(prefers-color-scheme: dark)");
const MS_PER_S = 1000;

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
 * @property {Partial<uPlot.Options>} options Scales, axes, bands and padding.
 */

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
    const { times, series, onPoint, onDrag, options } = this.#drawing;
    /** @param {uPlot} plot */
    const select = (plot) => {
      const { left, width } = plot.select;
      if (width > 0) onDrag?.(msAt(plot, left), msAt(plot, left + width));
    };
    this.plot = new uPlot(
      {
        ...options,
        ...this.#size(),
        tzDate: (seconds) => uPlot.tzDate(new Date(seconds * MS_PER_S), "Etc/UTC"),
        legend: { show: false },
        cursor: {
          x: Boolean(onDrag),
          y: false,
          points: { show: false },
          drag: { x: Boolean(onDrag), setScale: false, dist: 6 },
          bind: { dblclick: () => null },
        },
        series: [{}, ...series.map(({ data, ...look }) => ({ points: { show: false }, ...look }))],
        hooks: { setCursor: [onPoint], setSelect: [select] },
      },
      [times.map(toScale), ...series.map(({ data }) => data)],
      this,
    );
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
