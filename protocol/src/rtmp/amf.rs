//! AMF0, as far as commands and data messages need it.

use bytes::{Buf, BufMut};

use super::RtmpError;

const MAX_DEPTH: usize = 8;
const MAX_COMMAND_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Value {
    Number(f64),
    Boolean(bool),
    Text(String),
    Array(Vec<Value>),
    Object(Vec<(String, Value)>),
    /// An ECMA array. One that is read is an object.
    Map(Vec<(String, Value)>),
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

    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Number(number) if *number == (*number as i64) as f64 => (*number as i64).into(),
            Self::Number(number) => (*number).into(),
            Self::Boolean(is_set) => (*is_set).into(),
            Self::Text(text) => text.as_str().into(),
            Self::Array(values) => values.iter().map(Self::to_json).collect(),
            Self::Object(fields) | Self::Map(fields) => {
                fields.iter().map(|(name, value)| (name, value.to_json())).collect()
            }
            Self::Null => serde_json::Value::Null,
        }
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
        1 => Value::Boolean(rest.try_get_u8()? != 0),
        2 => Value::Text(read_text(rest, 2)?),
        12 | 15 => Value::Text(read_text(rest, 4)?),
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
        10 => Value::Array((0..rest.try_get_u32()?).map(|_| read_value(rest, depth + 1)).collect::<Result<_, _>>()?),
        // A date, in Unix milliseconds. Its time zone is never used.
        11 => {
            let millis = rest.try_get_f64()?;
            rest.try_get_i16()?;
            Value::Number(millis)
        }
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
        Value::Object(fields) | Value::Map(fields) => {
            if let Value::Map(_) = value {
                out.push(8);
                out.put_u32(fields.len() as u32);
            } else {
                out.push(3);
            }
            for (name, value) in fields {
                write_text(out, name);
                write_value(out, value);
            }
            out.extend([0, 0, 9]);
        }
        Value::Boolean(is_set) => out.extend([1, u8::from(*is_set)]),
        Value::Array(values) => {
            out.push(10);
            out.put_u32(values.len() as u32);
            values.iter().for_each(|value| write_value(out, value));
        }
        Value::Null => out.push(5),
    }
}

fn write_text(out: &mut Vec<u8>, text: &str) {
    let text = &text[..text.floor_char_boundary(u16::MAX.into())];
    out.put_u16(text.len() as u16);
    out.put_slice(text.as_bytes());
}
