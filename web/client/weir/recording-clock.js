// A recording's own clock, on which a second keeps its place when parts are deleted. A video counts only what it plays.

/** @typedef {{ clockAt(time: number): number, timeAt(second: number): number }} RecordingClock */

/**
 * @param {string} [playlist] Without one, the two times are the same.
 * @param {number} [start] The video's time at which the playlist begins.
 * @returns {RecordingClock}
 */
export function recordingClock(playlist = "", start = 0) {
  const tags = [...playlist.matchAll(/^#EXT-X-WEIR-OFFSET:([\d.]+),AT=([\d.]+)$/gm)];
  const marks = tags.map(([, second, at]) => ({ second: Number(second), time: start + Number(at) }));
  if (marks[0]?.time !== start) marks.unshift({ second: 0, time: start });
  return {
    clockAt(time) {
      const mark = marks.filter((mark) => mark.time <= time).pop() ?? marks[0];
      return mark.second + time - mark.time;
    },
    /** A second that is deleted gives the next that is not. */
    timeAt(second) {
      const index = marks.map((mark) => mark.second <= second).lastIndexOf(true);
      return index < 0 ? start : Math.min(marks[index].time + second - marks[index].second, marks[index + 1]?.time ?? Infinity);
    },
  };
}
