// Runs in the browser: a signaling client and a WHIP and WHEP client, which share nothing with weir.

class Client {
  heard = [];
  started = performance.now();

  constructor(options) {
    this.options = options;
    (window.clients ??= []).push(this);
  }

  connect() {
    this.peer?.close();
    this.peer = new RTCPeerConnection(this.options.configuration);
    this.peer.onconnectionstatechange = () => (this.state = this.peer.connectionState);
    this.video?.remove();
    this.video = document.body.appendChild(Object.assign(document.createElement("video"), { autoplay: true }));
    this.peer.ontrack = ({ streams: [stream] }) => (this.video.srcObject = stream);
    this.video.requestVideoFrameCallback(() => (this.firstPicture = performance.now() - this.started));
  }

  async addTracks() {
    const { publish, tones, marks, rids } = this.options;
    if (rids) {
      const sendEncodings = rids.map((rid, index) => ({ rid, scaleResolutionDownBy: 2 ** index }));
      const { sender } = this.peer.addTransceiver(window.busyMedia().getVideoTracks()[0], { direction: "sendonly", sendEncodings });
      return sender.setParameters({ ...sender.getParameters(), degradationPreference: "maintain-resolution" });
    }
    const media = await navigator.mediaDevices.getUserMedia({ audio: publish !== "VIDEO", video: publish !== "AUDIO" && { width: 320, height: 240 } });
    const tracks = marks ? markedMedia() : tones ? [stereoTones()] : media.getTracks();
    for (const track of tracks) this.peer.addTrack(track);
  }

  onlyReceive(codec) {
    const video = this.peer.getTransceivers().find(({ receiver }) => receiver.track.kind === "video");
    video.setCodecPreferences(RTCRtpReceiver.getCapabilities("video").codecs.filter(({ mimeType }) => mimeType === `video/${codec}`));
  }

  /** The statistics of each track, with its codec's name. */
  async stats() {
    const report = await this.peer?.getStats();
    const found = {};
    report?.forEach((entry) => {
      if (/^(in|out)bound-rtp/.test(entry.type)) found[entry.kind] = { ...entry, codec: report.get(entry.codecId)?.mimeType };
      if (entry.type === "transport") {
        const pair = report.get(entry.selectedCandidatePairId);
        found.path = pair && [pair.localCandidateId, pair.remoteCandidateId].map((id) => report.get(id).candidateType);
        found.remote = report.get(pair?.remoteCandidateId);
        found.port = report.get(pair?.localCandidateId)?.port;
        found.bandwidth = pair?.availableOutgoingBitrate;
        found.state = entry.dtlsState;
      }
    });
    return found;
  }

  /** From now on, `longestPause` is the longest time between two pictures. */
  watchPauses() {
    let last = performance.now();
    const note = (now) => {
      this.longestPause = Math.max(this.longestPause, now - last);
      last = now;
      this.video.requestVideoFrameCallback(note);
    };
    if (this.longestPause === undefined) this.video.requestVideoFrameCallback(note);
    this.longestPause = 0;
  }

  dtlsState() {
    return this.peer.getReceivers()[0].transport.state;
  }

  /** As RFC 9725 has it. Returns the status. */
  async restartIce() {
    const offer = await this.peer.createOffer({ iceRestart: true });
    const credentials = /a=ice-ufrag:.*\r\na=ice-pwd:.*\r\n/g;
    const headers = { "content-type": "application/trickle-ice-sdpfrag", "if-match": '"*"' };
    const response = await fetch(this.location, { method: "PATCH", headers, body: offer.sdp.match(credentials)[0] });
    const [fresh] = (await response.text()).match(credentials);
    await this.peer.setLocalDescription(offer);
    await this.peer.setRemoteDescription({ type: "answer", sdp: this.answer.replace(credentials, fresh) });
    return response.status;
  }

  analyse() {
    const context = new AudioContext();
    const splitter = context.createMediaStreamSource(this.video.srcObject).connect(context.createChannelSplitter(2));
    return [0, 1].map((channel) => splitter.connect(context.createAnalyser(), channel));
  }

  /** The loudest frequency on the left and on the right, to 100 Hz. */
  pitches() {
    this.analysers ??= this.analyse();
    return this.analysers.map((analyser) => {
      const levels = new Float32Array(analyser.frequencyBinCount);
      analyser.getFloatFrequencyData(levels);
      return Math.round((levels.indexOf(Math.max(...levels)) * analyser.context.sampleRate) / analyser.fftSize / 100) * 100;
    });
  }

  /** How many milliseconds each of the next flashes is shown after its beep is heard. */
  async lags(count) {
    const [analyser] = this.analyse();
    analyser.fftSize = 256;
    const [samples, pixel] = [new Float32Array(256), new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true })];
    const [onsets, was] = [[[], []], [true, true]];
    while (onsets.some((times) => times.length <= count)) {
      await new Promise((resolve) => setTimeout(resolve, 4));
      analyser.getFloatTimeDomainData(samples);
      pixel.drawImage(this.video, 0, 0, 1, 1);
      [Math.max(...samples) > 0.2, pixel.getImageData(0, 0, 1, 1).data[0] > 128].forEach((is, index) => {
        if (is && !was[index]) onsets[index].push(performance.now());
        was[index] = is;
      });
    }
    const nearest = (flash) => onsets[0].map((beep) => flash - beep).sort((a, b) => Math.abs(a) - Math.abs(b))[0];
    return onsets[1].slice(1, count + 1).map(nearest);
  }
}

/** Chromium decodes stereo only if its own description says so. Standard players add this. */
const inStereo = ({ type, sdp }) => ({ type, sdp: sdp.replace("useinbandfec=1", "useinbandfec=1;stereo=1") });

function stereoTones() {
  const context = new AudioContext();
  const [merger, destination] = [context.createChannelMerger(2), context.createMediaStreamDestination()];
  [400, 2000].forEach((frequency, channel) => {
    const tone = new OscillatorNode(context, { frequency });
    tone.connect(merger, 0, channel);
    tone.start();
  });
  merger.connect(destination);
  return destination.stream.getAudioTracks()[0];
}

/** A flash and a beep together, once a second. */
function markedMedia() {
  const [context, canvas] = [new AudioContext(), Object.assign(document.createElement("canvas"), { width: 160, height: 120 })];
  const [tone, gain, destination] = [context.createOscillator(), context.createGain(), context.createMediaStreamDestination()];
  tone.connect(gain).connect(destination);
  tone.start();
  setInterval(() => {
    const isOn = performance.now() % 1000 < 300;
    gain.gain.value = isOn ? 0.8 : 0;
    Object.assign(canvas.getContext("2d"), { fillStyle: isOn ? "white" : "black" }).fillRect(0, 0, 160, 120);
  }, 20);
  return [...destination.stream.getTracks(), ...canvas.captureStream(30).getTracks()];
}

/** A picture that changes enough to take all the bits that each layer may have. */
window.busyMedia = () => {
  const canvas = Object.assign(document.createElement("canvas"), { width: 960, height: 540 });
  const context = canvas.getContext("2d");
  setInterval(() => {
    Object.assign(context, { fillStyle: "gray" }).fillRect(0, 0, 960, 540);
    for (let count = 0; count < 150; count++) {
      context.fillStyle = `hsl(${Math.random() * 360} 80% 50%)`;
      context.fillRect(Math.random() * 960, Math.random() * 540, 12, 12);
    }
  }, 66);
  return canvas.captureStream(15);
};

window.signal = async (url, options) => {
  const client = new Client(options);
  const socket = new WebSocket(url);
  const send = (type, lines = "", body = "") => socket.send(`${type}\nRequest-ID: r1${lines}\n\n${body}`);
  client.close = () => send("CLOSE");
  socket.onclose = ({ code }) => client.heard.push(code);
  socket.onmessage = async ({ data }) => {
    const [type] = data.split("\n");
    if (type !== "CANDIDATE") client.heard.push(type === "ERROR" ? data.split("Error-Code: ")[1].replace("\nError-Message", "") : type);
    // Candidates that were under way get an error each, which belongs to no request any more.
    if (type === "ERROR" || type === "CLOSE") socket.onmessage = null;
    if (type !== "OFFER") return;
    client.connect();
    const { peer } = client;
    peer.onicecandidate = ({ candidate }) => send("CANDIDATE", "", candidate ? JSON.stringify(candidate) : "");
    await peer.setRemoteDescription(JSON.parse(data.split("\n\n")[1]));
    if (options.publish) await client.addTracks();
    if (options.only) client.onlyReceive(options.only);
    await peer.setLocalDescription(inStereo(await peer.createAnswer()));
    send("ANSWER", "", JSON.stringify(peer.localDescription));
  };
  await new Promise((resolve) => (socket.onopen = resolve));
  send(options.publish ? "PUBLISH" : "PLAY", `\nStream-ID: ${options.stream}\nAuth: ${options.auth}\nStream-Type: ${options.publish}`);
  return client;
};

window.http = async (url, options) => {
  const client = new Client(options);
  client.connect();
  const { peer } = client;
  if (options.publish) await client.addTracks();
  else for (const kind of ["audio", "video"]) peer.addTransceiver(kind, { direction: "recvonly" });
  if (options.only) client.onlyReceive(options.only);
  const offer = inStereo(await peer.createOffer());
  const headers = { "content-type": "application/sdp", authorization: `Bearer ${options.auth}` };
  const response = await fetch(url, { method: "POST", headers, body: offer.sdp });
  Object.assign(client, { status: response.status, answer: await response.text(), links: response.headers.get("link") });
  if (!response.ok) return client;
  client.location = new URL(response.headers.get("location"), url).href;
  if (options.relayOnly) {
    const [, urls, username, credential] = client.links.match(/<(turn:.*?)>.*username="(.*?)"; credential="(.*?)"/);
    peer.setConfiguration({ iceServers: [{ urls, username, credential }], iceTransportPolicy: "relay" });
  }
  const patch = { method: "PATCH", headers: { "content-type": "application/trickle-ice-sdpfrag" } };
  peer.onicecandidate = async ({ candidate }) =>
    candidate && client.heard.push((await fetch(client.location, { ...patch, body: `a=${candidate.candidate}\r\n` })).status);
  await peer.setLocalDescription(offer);
  await peer.setRemoteDescription({ type: "answer", sdp: client.answer });
  return client;
};
