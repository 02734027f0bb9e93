// Chooses which day of a long recording the player has, since a playlist holds no more than one.

import { h, show } from "./dom.js";
import { field, select } from "./form.js";
import { timecode } from "./format.js";

const DAY_SECONDS = 86_400;

/**
 * @param {ReturnType<typeof import("./player.js").recordingPlayer>} screen
 * @param {() => import("./api.js").Recording} latest
 */
export function dayChooser(screen, latest) {
  const { element, control } = field("The player shows", select({}), "It holds at most 24 hours at a time.");
  /** @type {number | undefined} Where the chosen day begins. Unset for the last, which follows a recording that grows. */
  let chosen;
  const lastDay = () => latest().end_offset - DAY_SECONDS;

  /** @type {(from: number, onReady?: () => void) => void} */
  const choose = (from, onReady) => {
    chosen = from < lastDay() ? from : undefined;
    screen.open(chosen === undefined ? {} : { from, to: from + DAY_SECONDS }, onReady);
    refresh();
  };
  const refresh = () => {
    const { offset } = latest();
    const days = Array.from({ length: Math.ceil(lastDay() / DAY_SECONDS) }, (_, day) => day * DAY_SECONDS).filter((from) => from + DAY_SECONDS > offset && lastDay() > offset);
    const starts = [...new Set([...days, ...(chosen === undefined ? [] : [chosen])])].sort((a, b) => a - b);
    show(control, ...starts.map((from) => h("option", { value: from }, `${timecode(Math.max(from, offset))} to ${timecode(from + DAY_SECONDS)}`)), h("option", { value: Infinity }, "The last 24 hours"));
    control.value = String(chosen ?? Infinity);
    element.hidden = starts.length === 0;
  };
  control.addEventListener("change", () => choose(Number(control.value)));

  return {
    element,
    refresh,
    /**
     * Calls `onReady` once the player has this piece, or its first day.
     * @param {number} from
     * @param {number} to
     * @param {() => void} onReady
     */
    reach(from, to, onReady) {
      const start = chosen ?? lastDay();
      if (from < start || (to > start + DAY_SECONDS && chosen !== undefined && chosen !== from)) choose(from, onReady);
      else onReady();
    },
  };
}
