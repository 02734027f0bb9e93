//! Finds where a slice's header ends, since common encryption leaves that clear.

use std::{
    io::Cursor,
    panic::{AssertUnwindSafe, catch_unwind},
};

use cros_codecs::codec::{h264::parser as avc, h265::parser as hevc};

use super::{
    h264, h265,
    nal::{Role, START_CODE, role},
};
use crate::{Codec, Track};

const LONGEST_HEADER: usize = 1024;
/// A header that cannot be read is taken for this long. Decoders are told how much is clear, so the slice still plays.
const USUAL_HEADER: usize = 64;

enum Parser {
    H264(Box<avc::Parser>),
    H265(Box<hevc::Parser>),
}

pub(crate) struct SliceHeaders {
    codec: Codec,
    /// Unset once it has failed.
    parser: Option<Parser>,
}

impl SliceHeaders {
    /// For a track of H.264 or H.265.
    pub fn of(track: &Track) -> Self {
        let (parser, config) = match track.codec {
            Codec::H264 => (Parser::H264(Box::default()), h264::read_config(&track.init)),
            _ => (Parser::H265(Box::default()), h265::read_config(&track.init)),
        };
        let mut headers = Self { codec: track.codec, parser: Some(parser) };
        config.into_iter().flat_map(|(_, sets)| sets).for_each(|set| _ = headers.read(set));
        headers
    }

    /// How many of a unit's first bytes are no coded picture data. That is all of them unless it is a slice.
    pub fn length(&mut self, unit: &[u8]) -> usize {
        match role(self.codec, unit) {
            Role::Keyframe | Role::Picture => {
                self.read(&unit[..unit.len().min(LONGEST_HEADER)]).unwrap_or(USUAL_HEADER).min(unit.len())
            }
            _ => unit.len(),
        }
    }

    /// Keeps a parameter set, or gives the length of a slice's header.
    fn read(&mut self, unit: &[u8]) -> Option<usize> {
        let (role, framed) = (role(self.codec, unit), [&START_CODE, unit].concat());
        let cursor = &mut Cursor::new(&framed[..]);
        let read = || match self.parser.as_mut()? {
            Parser::H264(parser) => match (role, avc::Nalu::next(cursor).ok()?) {
                (Role::SequenceSet, unit) => parser.parse_sps(&unit).ok().and(None),
                (Role::PictureSet, unit) => parser.parse_pps(&unit).ok().and(None),
                (_, unit) => {
                    let header = parser.parse_slice_header(unit).ok()?.header;
                    Some(header.header_bit_size.div_ceil(8) + header.n_emulation_prevention_bytes)
                }
            },
            Parser::H265(parser) => match (role, hevc::Nalu::next(cursor).ok()?) {
                (Role::VideoSet, unit) => parser.parse_vps(&unit).ok().and(None),
                (Role::SequenceSet, unit) => parser.parse_sps(&unit).ok().and(None),
                (Role::PictureSet, unit) => parser.parse_pps(&unit).ok().and(None),
                (_, unit) => {
                    let header = parser.parse_slice_header(unit).ok()?.header;
                    Some((header.header_bit_size.div_ceil(8) + header.n_emulation_prevention_bytes) as usize)
                }
            },
        };
        // The library indexes its tables by what a damaged stream says.
        catch_unwind(AssertUnwindSafe(read)).inspect_err(|_| self.parser = None).ok().flatten()
    }
}
