use bytes::BufMut;

use super::{Opcode, apply_mask};

const MAX_CLOSE_REASON: usize = 123;

/// The header of an unmasked, unfragmented message of `len` bytes.
pub fn put_header(out: &mut Vec<u8>, opcode: Opcode, len: usize) {
    out.push(0x80 | opcode as u8);
    match len {
        0..126 => out.push(len as u8),
        126..65536 => {
            out.push(126);
            out.put_u16(len as u16);
        }
        _ => {
            out.push(127);
            out.put_u64(len as u64);
        }
    }
}

/// A whole message. A client passes a fresh random `mask`, a server none.
pub fn put_frame(out: &mut Vec<u8>, opcode: Opcode, payload: &[u8], mask: Option<[u8; 4]>) {
    let start = out.len();
    put_header(out, opcode, payload.len());
    if let Some(key) = mask {
        out[start + 1] |= 0x80;
        out.extend_from_slice(&key);
    }
    let body = out.len();
    out.extend_from_slice(payload);
    if let Some(key) = mask {
        apply_mask(&mut out[body..], key, 0);
    }
}

pub fn put_close(out: &mut Vec<u8>, code: u16, reason: &str, mask: Option<[u8; 4]>) {
    let reason = &reason[..reason.floor_char_boundary(MAX_CLOSE_REASON)];
    put_frame(out, Opcode::Close, &[&code.to_be_bytes(), reason.as_bytes()].concat(), mask);
}
