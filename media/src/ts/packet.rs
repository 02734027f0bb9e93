use super::PACKET_SIZE;

#[derive(Debug, Clone, Copy)]
pub(super) struct Packet<'a> {
    pub pid: u16,
    /// A PES packet or a table section starts here.
    pub starts_unit: bool,
    pub random_access: bool,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8; PACKET_SIZE]) -> Self {
        let (has_adaptation, has_payload) = (bytes[3] & 0x20 != 0, bytes[3] & 0x10 != 0);
        let payload_at = if has_adaptation { 5 + usize::from(bytes[4]) } else { 4 };
        Self {
            pid: u16::from_be_bytes([bytes[1] & 0x1f, bytes[2]]),
            starts_unit: bytes[1] & 0x40 != 0,
            random_access: has_adaptation && bytes[4] > 0 && bytes[5] & 0x40 != 0,
            payload: bytes.get(payload_at..).filter(|_| has_payload).unwrap_or_default(),
        }
    }
}

/// The beginning of a PES packet.
pub(super) struct PesStart<'a> {
    pub decode_time: u64,
    pub data: &'a [u8],
}

impl<'a> PesStart<'a> {
    /// `None` if it is broken or has no timestamp.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let [0, 0, 1, _, _, _, _, flags, header_len, rest @ ..] = payload else { return None };
        let timestamp_at = match flags >> 6 {
            0b10 => 0,
            0b11 => 5,
            _ => return None,
        };
        let [a, b, c, d, e] = rest.get(timestamp_at..)?.first_chunk()?.map(u64::from);
        let decode_time = (a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1;
        Some(Self { decode_time, data: rest.get(usize::from(*header_len)..).unwrap_or_default() })
    }
}
