use super::PACKET_SIZE;

#[derive(Debug, Clone, Copy)]
pub(super) struct Packet<'a> {
    pub pid: u16,
    /// A PES packet or a table section starts here.
    pub starts_unit: bool,
    pub counter: u8,
    pub is_scrambled: bool,
    /// Its counter may have any value.
    pub is_discontinuous: bool,
    pub random_access: bool,
    /// It was filled up, as the last one of a PES packet is.
    pub is_stuffed: bool,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8; PACKET_SIZE]) -> Self {
        const HAS_CLOCK: u8 = 0x10;
        let has_adaptation = bytes[3] & 0x20 != 0;
        let has_payload = bytes[3] & 0x10 != 0;
        let payload_at = if has_adaptation { 5 + usize::from(bytes[4]) } else { 4 };
        let needed = if bytes[5] & HAS_CLOCK != 0 { 7 } else { u8::from(bytes[5] != 0) };
        Self {
            pid: u16::from_be_bytes([bytes[1] & 0x1f, bytes[2]]),
            starts_unit: bytes[1] & 0x40 != 0,
            counter: bytes[3] & 0xf,
            is_scrambled: bytes[3] & 0x80 != 0,
            is_discontinuous: has_adaptation && bytes[4] > 0 && bytes[5] & 0x80 != 0,
            random_access: has_adaptation && bytes[4] > 0 && bytes[5] & 0x40 != 0,
            is_stuffed: has_adaptation && (bytes[4] == 0 || bytes[4] > needed),
            payload: bytes.get(payload_at..).filter(|_| has_payload).unwrap_or_default(),
        }
    }
}

/// The beginning of a PES packet.
pub(super) struct PesStart {
    pub decode_time: u64,
    pub show_time: u64,
}

impl PesStart {
    /// `None` if it is broken or has no timestamp.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let [0, 0, 1, _, _, _, _, flags @ 0x80..=0xff, _, rest @ ..] = payload else { return None };
        let timestamp = |at: usize| {
            let [a, b, c, d, e] = rest.get(at..)?.first_chunk()?.map(u64::from);
            Some((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1)
        };
        let decode_time = timestamp(if flags & 0x40 == 0 { 0 } else { 5 })?;
        let show_time = timestamp(0)?;
        Some(Self { decode_time, show_time })
    }
}

/// What follows a PES header, and how much of it the header announces, if it does.
pub(super) fn pes_data(payload: &[u8]) -> Option<(&[u8], Option<usize>)> {
    let [0, 0, 1, _, high, low, _, _, header_length, rest @ ..] = payload else { return None };
    let length = usize::from(u16::from_be_bytes([*high, *low])).checked_sub(3 + usize::from(*header_length));
    Some((rest.get(usize::from(*header_length)..)?, length))
}
