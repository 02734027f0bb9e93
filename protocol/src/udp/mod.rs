//! MPEG-TS in datagrams, bare or in RTP (RFC 2250). Nothing that is lost is sent again.

mod address;
mod receiver;
mod sender;

pub use address::Address;
pub(crate) use address::program;
pub use receiver::Receiver;
pub use sender::Sender;

const RTP_VERSION: u8 = 2;
const RTP_HEADER_BYTES: usize = 12;

#[cfg(test)]
mod tests;
