// Runs in the browser: hls.js with its default settings.

/** Resolves at the first picture, with a record of what the player goes on to meet. */
window.join = (url) =>
  new Promise((resolve, reject) => {
    const video = document.body.appendChild(Object.assign(document.createElement("video"), { muted: true }));
    const hls = new window.Hls();
    const started = performance.now();
    const player = { video, errors: [], breaks: new Set(), metadata: "", showSubtitles: () => (hls.subtitleTrack = 0), leave: () => (hls.destroy(), video.remove()) };
    hls.on(window.Hls.Events.ERROR, (_, { details, fatal, response, error }) => {
      player.errors.push({ details, fatal, status: response?.code, message: error?.message });
      if (fatal) reject(new Error(details));
    });
    hls.on(window.Hls.Events.FRAG_CHANGED, (_, { frag }) => player.breaks.add(frag.cc));
    hls.on(window.Hls.Events.FRAG_PARSING_METADATA, (_, { samples }) => samples.forEach(({ data }) => (player.metadata += new TextDecoder().decode(data))));
    video.addEventListener("playing", () => video.requestVideoFrameCallback(() => resolve(Object.assign(player, { firstPicture: performance.now() - started }))), { once: true });
    setTimeout(() => reject(new Error(`no picture came: ${JSON.stringify(player.errors)}`)), 30_000);
    hls.loadSource(url);
    hls.attachMedia(video);
    video.play().catch(() => {});
  });

/** How old the next picture is, by the 32 bars in it that spell the time at which it was drawn. */
window.delayOf = ({ video }) =>
  new Promise((resolve) =>
    video.requestVideoFrameCallback(() => {
      const now = Date.now();
      const canvas = new OffscreenCanvas(video.videoWidth, video.videoHeight).getContext("2d", { willReadFrequently: true });
      canvas.drawImage(video, 0, 0);
      const row = canvas.getImageData(0, 8, video.videoWidth, 1).data;
      let drawn = 0;
      for (let bit = 0; bit < 32; bit++) drawn |= (row[4 * Math.floor(((bit + 0.5) * video.videoWidth) / 32)] > 128) << bit;
      resolve((now - drawn) | 0);
    }),
  );
