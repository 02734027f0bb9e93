const HEARTBEAT_MS = 20_000;
const RECONNECT_MS = 1000;

/**
 * @typedef {object} Listener
 * @property {(data: Uint8Array, seconds: number) => void} fragment
 * @property {(text: string) => void} trouble
 */

/**
 * Pulls a stream over the fragment protocol, and reconnects until the server says that it is over.
 * @param {string} url
 * @param {string} stream
 * @param {Listener} listener
 * @param {string} after The position of the last fragment received, to resume from.
 */
export function pull(url, stream, listener, after = "") {
  const socket = new WebSocket(url);
  socket.binaryType = "arraybuffer";
  let announced = new URLSearchParams();
  let heartbeat = 0;
  let isOver = false;

  socket.onopen = () => {
    socket.send(`PULL:${new URLSearchParams({ stream, after, max_initial_fragments: "3" })}`);
    heartbeat = setInterval(() => socket.send("H"), HEARTBEAT_MS);
  };
  socket.onmessage = (/** @type {MessageEvent<string | ArrayBuffer>} */ { data }) => {
    if (typeof data !== "string") {
      after = announced.get("position") ?? "";
      listener.fragment(new Uint8Array(data), Number(announced.get("duration")));
      return;
    }
    const [type = ""] = data.split(":");
    const parameters = new URLSearchParams(data.slice(type.length + 1));
    if (type === "F") {
      announced = parameters;
    } else if (type === "E" || type === "CLOSE") {
      isOver = true;
      listener.trouble(parameters.get("message") ?? "the stream has ended");
    }
  };
  socket.onclose = () => {
    clearInterval(heartbeat);
    if (!isOver) {
      listener.trouble("reconnecting");
      setTimeout(() => pull(url, stream, listener, after), RECONNECT_MS);
    }
  };
}
