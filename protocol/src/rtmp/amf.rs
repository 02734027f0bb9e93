//! AMF0, as far as commands need it.

use bytes::{Buf, BufMut};

use super::RtmpError;

const MAX_DEPTH: usize = 8;
const MAX_COMMAND_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Value {
    Number(f64),
    Text(String),
    Object(Vec<(String, Value)>),
    /// Also stands for whatever else was read.
    Null,
}

impl Value {
    pub fn object<const N: usize>(fields: [(&str, Self); N]) -> Self {
        Self::Object(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    /// Empty if it is something else.
    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    pub fn field(&self, wanted: &str) -> &Self {
        let Self::Object(fields) = self else { return &Self::Null };
        fields.iter().find(|(name, _)| name == wanted).map_or(&Self::Null, |(_, value)| value)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<u32> for Value {
    fn from(number: u32) -> Self {
        Self::Number(number.into())
    }
}

/// Reads at least five values, filled up with nulls. It stops at any that it cannot read, since the first ones matter.
pub(super) fn read(mut rest: &[u8]) -> Result<Vec<Value>, RtmpError> {
    if rest.len() > MAX_COMMAND_BYTES {
        return Err(RtmpError::TooLarge);
    }
    let mut values = vec![read_value(&mut rest, 0)?];
    values.extend(std::iter::from_fn(|| read_value(&mut rest, 0).ok()));
    values.resize(values.len().max(5), Value::Null);
    Ok(values)
}

fn read_value(rest: &mut &[u8], depth: usize) -> Result<Value, RtmpError> {
    let marker = rest.try_get_u8()?;
    Ok(match marker {
        _ if depth > MAX_DEPTH => return Err(RtmpError::Violation("a command is nested too deeply")),
        0 => Value::Number(rest.try_get_f64()?),
        1 => rest.try_get_u8().map(|_| Value::Null)?,
        2 => Value::Text(read_text(rest, 2)?),
        12 => Value::Text(read_text(rest, 4)?),
        5 | 6 => Value::Null,
        3 | 8 => {
            let _ = if marker == 8 { rest.try_get_u32()? } else { 0 };
            let mut fields = Vec::new();
            while !rest.starts_with(&[0, 0, 9]) {
                fields.push((read_text(rest, 2)?, read_value(rest, depth + 1)?));
            }
            rest.advance(3);
            Value::Object(fields)
        }
        10 => (0..rest.try_get_u32()?).try_for_each(|_| read_value(rest, depth + 1).map(drop)).map(|()| Value::Null)?,
        _ => return Err(RtmpError::Violation("a command holds an unknown type")),
    })
}

fn read_text(rest: &mut &[u8], length_size: usize) -> Result<String, RtmpError> {
    let length = rest.try_get_uint(length_size)?;
    let text = rest.split_off(..length as usize).ok_or(RtmpError::Violation("a text is cut off"))?;
    Ok(String::from_utf8_lossy(text).into())
}

pub(super) fn write(values: &[Value]) -> Vec<u8> {
    let mut out = Vec::new();
    values.iter().for_each(|value| write_value(&mut out, value));
    out
}

fn write_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Number(number) => out.extend([&[0], &number.to_be_bytes()[..]].concat()),
        Value::Text(text) => {
            out.push(2);
            write_text(out, text);
        }
        Value::Object(fields) => {
            out.push(3);
            for (name, value) in fields {
                write_text(out, name);
                write_value(out, value);
            }
            out.extend([0, 0, 9]);
        }
        Value::Null => out.push(5),
    }
}

fn write_text(out: &mut Vec<u8>, text: &str) {
    let text = &text[..text.floor_char_boundary(u16::MAX.into())];
    out.put_u16(text.len() as u16);
    out.put_slice(text.as_bytes());
}
