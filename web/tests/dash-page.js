// Runs in the browser: dash.js and Shaka Player with their default settings.

/** Each starts a player on a video, and returns what stops it and what turns its subtitles on. */
const PLAYERS = {
  "dash.js"(video, url, fail) {
    const player = window.dashjs.MediaPlayer().create();
    player.on("error", ({ error }) => fail(error.message));
    player.initialize(video, url, true);
    return { stop: () => player.destroy(), showSubtitles: () => (player.enableText(true), player.setTextTrack(0)) };
  },
  Shaka(video, url, fail) {
    const player = new window.shaka.Player();
    const describe = ({ code, data }) => fail(`error ${code}: ${data}`);
    player.addEventListener("error", ({ detail }) => detail.severity === window.shaka.util.Error.Severity.CRITICAL && describe(detail));
    player.attach(video).then(() => player.load(url)).then(() => video.play().catch(() => {}), describe);
    return { stop: () => player.destroy(), showSubtitles: () => (player.selectTextTrack(player.getTextTracks()[0]), player.setTextTrackVisibility?.(true)) };
  },
};

/** Resolves at the first picture. */
window.joinWith = (name, url) =>
  new Promise((resolve, reject) => {
    const video = document.body.appendChild(Object.assign(document.createElement("video"), { muted: true }));
    const started = performance.now();
    const player = { name, video, errors: [], stalls: 0 };
    const { stop, showSubtitles } = PLAYERS[name](video, url, (error) => player.errors.push(error));
    Object.assign(player, { showSubtitles, leave: () => (stop(), video.remove()) });
    const begin = () => {
      video.addEventListener("waiting", () => player.stalls++);
      resolve(Object.assign(player, { firstPicture: performance.now() - started }));
    };
    video.addEventListener("playing", () => video.requestVideoFrameCallback(begin), { once: true });
    setTimeout(() => reject(new Error(`no picture came in ${name}: ${player.errors}`)), 40_000);
  });
