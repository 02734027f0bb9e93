//! Makes plain text of the subtitles that containers have.

/// No screen holds more.
const MAX_BYTES: usize = 4096;
const ENTITIES: [(&str, &str); 6] =
    [("&lt;", "<"), ("&gt;", ">"), ("&nbsp;", "\u{a0}"), ("&lrm;", "\u{200e}"), ("&rlm;", "\u{200f}"), ("&amp;", "&")];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Markup {
    SubRip,
    /// As Matroska has it. WebM puts a cue's id and settings before it.
    WebVtt,
    WebmWebVtt,
    /// An event of SubStation Alpha, as Matroska has it.
    SubStation,
    /// A sample of MP4's `tx3g`.
    TimedText,
}

impl Markup {
    /// Never empty, since a blank line is what clears the screen.
    pub fn plain(self, data: &[u8]) -> String {
        let data = match (self, data) {
            (Self::TimedText, [high, low, rest @ ..]) => rest.get(..usize::from(u16::from_be_bytes([*high, *low]))),
            (Self::SubStation, _) => data.splitn(9, |byte| *byte == b',').nth(8),
            (Self::WebmWebVtt, _) => data.splitn(3, |byte| *byte == b'\n').nth(2),
            _ => Some(data),
        };
        let data = data.unwrap_or_default();
        let text = String::from_utf8_lossy(&data[..data.len().min(MAX_BYTES)]);
        let is_tag = |inside: &str| inside.starts_with(|first: char| first.is_ascii_alphanumeric() || first == '/');
        let text = match self {
            Self::TimedText => text.into_owned(),
            Self::SubStation => {
                without(&text, '{', '}', |_| true).replace("\\N", "\n").replace("\\n", "\n").replace("\\h", " ")
            }
            Self::SubRip => without(&without(&text, '<', '>', is_tag), '{', '}', |inside| inside.starts_with('\\')),
            Self::WebVtt | Self::WebmWebVtt => {
                ENTITIES.iter().fold(without(&text, '<', '>', is_tag), |text, (name, plain)| text.replace(name, plain))
            }
        };
        if text.is_empty() { "\n".into() } else { text }
    }
}

fn without(text: &str, open: char, close: char, is_markup: impl Fn(&str) -> bool) -> String {
    let mut pieces = text.split(open);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |plain, piece| match piece.split_once(close) {
        Some((inside, rest)) if is_markup(inside) => plain + rest,
        _ => format!("{plain}{open}{piece}"),
    })
}
