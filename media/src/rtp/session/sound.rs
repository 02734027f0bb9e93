//! Takes the frames out of an audio track's packets.

use bytes::Bytes;

use super::{
    clocks::Unit,
    format::{AuHeaders, Encoding, Format},
};
use crate::{
    Codec, CodedFrame, MediaError, Micros, TrackAssembler,
    codec::{aac, g726, latm::Latm},
    flv::AUDIO_TRACK,
};

/// More than a frame of AAC in several packets can have.
const MAX_PARTIAL_BYTES: usize = 32 << 10;

enum Packing {
    Aac(AuHeaders),
    Latm { latm: Latm, has_config_inside: bool },
    Frames { header_bytes: usize },
    Linear(usize),
    G726(Box<g726::Decoder>),
}

pub(super) struct Sound {
    packing: Packing,
    /// The start of a frame that goes on in the next packet, and its timestamp.
    partial: (u32, Vec<u8>),
}

impl Sound {
    pub fn declare(format: &Format, assembler: &mut TrackAssembler) -> Result<Self, MediaError> {
        let mut declare_pcm = |codec| assembler.declare_pcm(AUDIO_TRACK, codec, format.clock_rate, format.channels);
        let packing = match &format.encoding {
            Encoding::Aac { config, headers } => {
                // Cameras leave the config out, or write one that is none.
                let usual = aac::config_for(format.clock_rate, format.channels);
                if config.is_empty() || assembler.declare(AUDIO_TRACK, Codec::Aac, config).is_err() {
                    assembler.declare(AUDIO_TRACK, Codec::Aac, usual.as_ref().map_or(&[], |config| config))?;
                }
                Packing::Aac(*headers)
            }
            Encoding::Latm { config } => {
                let latm = config.as_deref().and_then(Latm::with_config);
                let has_config_inside = latm.is_none();
                let latm = latm.unwrap_or_default();
                assembler.declare(AUDIO_TRACK, Codec::Aac, &latm.config)?;
                Packing::Latm { latm, has_config_inside }
            }
            &Encoding::Audio { codec, header_bytes } => {
                if codec.is_pcm() { declare_pcm(codec) } else { assembler.declare(AUDIO_TRACK, codec, &[]) }?;
                Packing::Frames { header_bytes }
            }
            &Encoding::Linear(bytes) => declare_pcm(Codec::Pcm).map(|()| Packing::Linear(bytes.max(1)))?,
            &Encoding::G726 { bits, is_big_endian } => {
                declare_pcm(Codec::Pcm).map(|()| Packing::G726(g726::Decoder::new(bits, is_big_endian).into()))?
            }
            Encoding::Video { .. } | Encoding::TransportStream => return Err(MediaError::NotA("audio")),
        };
        Ok(Self { packing, partial: (0, Vec::new()) })
    }

    /// A packet that cannot be read is passed over.
    pub fn unpack(&mut self, time: Micros, unit: Unit, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let (timestamp, partial) = &mut self.partial;
        let is_cut_off = std::mem::replace(timestamp, unit.timestamp) != unit.timestamp || unit.follows_loss;
        if is_cut_off || partial.len() > MAX_PARTIAL_BYTES {
            partial.clear();
        }
        let payload = unit.data;
        let mut frames = match &mut self.packing {
            Packing::Aac(headers) => access_units(*headers, &payload, partial).unwrap_or_default(),
            Packing::Latm { latm, has_config_inside } => {
                partial.extend_from_slice(&payload);
                let frames = latm.read_element(partial, *has_config_inside).inspect(|_| partial.clear());
                let is_declared = assembler.description_of(AUDIO_TRACK).is_some_and(|track| track.init == latm.config)
                    || assembler.declare(AUDIO_TRACK, Codec::Aac, &latm.config).is_ok();
                frames.into_iter().flatten().filter(|_| is_declared).map(Bytes::from).collect()
            }
            Packing::Frames { header_bytes } => vec![payload.slice(payload.len().min(*header_bytes)..)],
            // Samples of one byte have no sign.
            Packing::Linear(1) => vec![payload.iter().flat_map(|sample| [0, sample ^ 0x80]).collect()],
            Packing::Linear(size) => vec![payload.chunks_exact(*size).flat_map(|bytes| [bytes[1], bytes[0]]).collect()],
            Packing::G726(decoder) => vec![decoder.decode(&payload).into()],
        };
        // An empty frame lets the assembler report a track of which nothing can be read.
        frames.resize(frames.len().max(1), Bytes::new());
        let mut samples = 0;
        for data in frames {
            let track = assembler.description_of(AUDIO_TRACK);
            let dts = time + track.map_or(0, |track| track.duration_of(samples));
            samples += i64::from(track.and_then(|track| track.samples_in(&data)).unwrap_or(0));
            assembler.add(CodedFrame { track: AUDIO_TRACK, dts, cts_offset: 0, is_key: true, data })?;
        }
        Ok(())
    }
}

/// The whole frames in a payload of RFC 3640. A piece of one is added to `partial`.
fn access_units(layout: AuHeaders, payload: &Bytes, partial: &mut Vec<u8>) -> Option<Vec<Bytes>> {
    let (length, rest) = payload.split_first_chunk()?;
    let bits = usize::from(u16::from_be_bytes(*length));
    let (headers, mut data) = rest.split_at_checked(bits.div_ceil(8))?;
    let size_bits = usize::from(layout.size.clamp(1, 16));
    let size_at = |at| {
        (at..at + size_bits).fold(0, |size, bit: usize| size << 1 | usize::from(headers[bit / 8] >> (7 - bit % 8) & 1))
    };
    let mut frames = Vec::new();
    let mut at = 0;
    while at + size_bits <= bits {
        let size = size_at(at);
        if at == 0 && size > data.len() {
            partial.extend_from_slice(data);
            return (partial.len() == size).then(|| vec![std::mem::take(partial).into()]);
        }
        let Some(frame) = data.split_off(..size) else { break };
        frames.push(payload.slice_ref(frame));
        at += size_bits + usize::from(if at == 0 { layout.first_index } else { layout.index });
    }
    Some(frames)
}
