//! Sockets that their owner drives. Sessions, relays and the command line share them.

mod datagram;
mod dial;
mod hosted;
mod merged_reads;
mod plain;
mod read;
mod send_queue;
mod transport;
mod websocket;
mod ws_writer;

pub use datagram::{DatagramSocket, Route};
pub use dial::{DialError, connect, crypto, dial, http_client, prepare_dialer};
pub use hosted::explain;
pub(crate) use hosted::host_actor;
pub use plain::ByteSocket;
pub use read::SocketError;
pub use send_queue::{ENTRIES_PER_WRITE, SendQueue};
pub use transport::Transport;
pub use websocket::{Incoming, PING, WebSocket};
