//! Writes one H.264 track as a transport stream.

use super::{
    PACKET_SIZE, SYNC_BYTE, TIMESTAMP_MASK,
    tables::{PAT_PID, STREAM_TYPE_H264, section},
};

const PMT_PID: u16 = 0x1000;
const VIDEO_PID: u16 = 0x100;
const PAYLOAD_SIZE: usize = PACKET_SIZE - 4;

#[derive(Default)]
pub struct VideoMuxer {
    pat_counter: u8,
    pmt_counter: u8,
    video_counter: u8,
}

impl VideoMuxer {
    /// `frame` is Annex B, and is shown in the order that it is decoded. The tables precede each keyframe.
    pub fn write(&mut self, out: &mut Vec<u8>, frame: &[u8], time: u64, is_keyframe: bool) {
        if is_keyframe {
            let ([pmt_high, pmt_low], [high, low]) =
                ((0xe000 | PMT_PID).to_be_bytes(), (0xe000 | VIDEO_PID).to_be_bytes());
            let pmt = [high, low, 0xf0, 0, STREAM_TYPE_H264, high, low, 0xf0, 0];
            write_table(out, PAT_PID, &mut self.pat_counter, section(0, &[0, 1, pmt_high, pmt_low]));
            write_table(out, PMT_PID, &mut self.pmt_counter, section(2, &pmt));
        }
        let time = time & TIMESTAMP_MASK;
        let pts = 0x21_0001_0001 | (time >> 30) << 33 | (time >> 15 & 0x7fff) << 17 | (time & 0x7fff) << 1;
        let pes = [&[0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5], &pts.to_be_bytes()[3..], frame].concat();
        let flags = if is_keyframe { 0x50 } else { 0x10 };
        let clock = [&[flags], &(time << 15 | 0x7e00).to_be_bytes()[2..]].concat();
        write_unit(out, VIDEO_PID, &mut self.video_counter, &clock, &pes);
    }
}

fn write_table(out: &mut Vec<u8>, pid: u16, counter: &mut u8, mut section: Vec<u8>) {
    section.resize(PAYLOAD_SIZE, 0xff);
    write_unit(out, pid, counter, &[], &section);
}

/// `adaptation` goes in the first packet. The last one is filled up through its adaptation field.
fn write_unit(out: &mut Vec<u8>, pid: u16, counter: &mut u8, mut adaptation: &[u8], mut data: &[u8]) {
    let mut start_flag = 0x4000;
    while !data.is_empty() {
        let room = PAYLOAD_SIZE - if adaptation.is_empty() { 0 } else { 1 + adaptation.len() };
        let (payload, rest) = data.split_at(data.len().min(room));
        let field_size = PAYLOAD_SIZE - payload.len();
        let [high, low] = (start_flag | pid).to_be_bytes();
        out.extend([SYNC_BYTE, high, low, if field_size > 0 { 0x30 } else { 0x10 } | *counter]);
        let field_end = out.len() + field_size;
        out.push(field_size.saturating_sub(1) as u8);
        out.extend_from_slice(if adaptation.is_empty() { &[0] } else { adaptation });
        out.resize(field_end, 0xff);
        out.extend_from_slice(payload);
        (*counter, start_flag, adaptation, data) = ((*counter + 1) % 16, 0, &[], rest);
    }
}
