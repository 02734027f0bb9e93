//! Decodes CEA-608 captions into lines of text. Their colours and places are left out.

use std::{collections::BTreeMap, mem};

use cea608_types::{Cea608, Cea608State, Mode};

use crate::{MILLISECOND, Micros, Sample, codec::sei};

pub(crate) const CHANNELS: [&str; 4] = ["CC1", "CC2", "CC3", "CC4"];
const LAST_ROW: u8 = 14;
const COLUMNS: usize = 32;
/// Text that comes letter by letter is told no more often than this.
const TYPING_STEP: Micros = 250 * MILLISECOND;
const MAX_REORDERED: usize = 32;

type Rows = BTreeMap<u8, [char; COLUMNS]>;

#[derive(Default)]
struct Channel {
    mode: Option<Mode>,
    shown: Rows,
    loaded: Rows,
    row: u8,
    column: usize,
    has_changed: bool,
    is_typing: bool,
    /// The last text that was told, and when.
    told: (String, Micros),
}

#[derive(Default)]
struct Field {
    codes: Cea608State,
    /// Its bytes are text mode's or a data service's, until the next command for captions.
    is_foreign: bool,
}

#[derive(Default)]
pub(super) struct Captions {
    /// By the time at which their picture is shown, which is the order that they count in.
    waiting: BTreeMap<Micros, Vec<(u8, [u8; 2])>>,
    fields: [Field; 2],
    channels: [Channel; 4],
}

impl Captions {
    pub fn take(&mut self, picture: &Sample) {
        self.waiting.insert(picture.frame.dts + picture.frame.cts_offset, sei::caption_pairs(picture));
    }

    /// The channels whose text has changed once all is shown that is due at `now`, each with its new text.
    pub fn changes(&mut self, now: Micros) -> impl Iterator<Item = (&'static str, String)> {
        while let Some(shown) = self.waiting.keys().next().copied()
            && (shown <= now + MILLISECOND || self.waiting.len() > MAX_REORDERED)
        {
            self.waiting.remove(&shown).into_iter().flatten().for_each(|(field, pair)| self.read(field.into(), pair));
        }
        CHANNELS.into_iter().zip(&mut self.channels).filter_map(move |(name, own)| Some((name, own.news(now)?)))
    }

    fn read(&mut self, number: usize, pair: [u8; 2]) {
        let field = &mut self.fields[number];
        match pair.map(|byte| byte & 0x7f) {
            [0, 0] => return,
            [1..=0x0f, _] | [0x14 | 0x15 | 0x1c | 0x1d, 0x2a | 0x2b] => field.is_foreign = true,
            [0x14 | 0x15 | 0x1c | 0x1d, 0x20 | 0x25..=0x27 | 0x29 | 0x2f] => field.is_foreign = false,
            _ => {}
        }
        if !field.is_foreign
            && let Ok(Some(code)) = field.codes.decode(pair)
        {
            self.channels[2 * number + usize::from(code.channel().id() == 2)].apply(code);
        }
    }
}

impl Channel {
    fn apply(&mut self, code: Cea608) {
        self.has_changed = true;
        self.is_typing = matches!(code, Cea608::Text(_)) && self.mode != Some(Mode::PopOn);
        match code {
            Cea608::Text(text) => {
                self.column = self.column.saturating_sub(text.needs_backspace.into());
                [text.char1, text.char2].into_iter().flatten().for_each(|letter| self.put(letter));
            }
            Cea608::MidRowChange(..) => self.put(' '),
            Cea608::NewMode(_, mode) => {
                if !self.mode.replace(mode).is_some_and(|before| before.is_rollup()) && mode.is_rollup() {
                    (self.shown, self.loaded, self.row, self.column) = (Rows::new(), Rows::new(), LAST_ROW, 0);
                }
            }
            Cea608::EraseDisplay(_) => self.shown.clear(),
            Cea608::EraseNonDisplay(_) => self.loaded.clear(),
            Cea608::EndOfCaption(_) => {
                mem::swap(&mut self.shown, &mut self.loaded);
                self.mode = Some(Mode::PopOn);
            }
            Cea608::CarriageReturn(_) => {
                let Some(rows) = self.mode.and_then(|mode| mode.rollup_rows()) else { return };
                let kept = mem::take(&mut self.shown).into_iter().filter(|(row, _)| row + rows > LAST_ROW + 1);
                self.shown = kept.map(|(row, letters)| (row.saturating_sub(1), letters)).collect();
                self.column = 0;
            }
            Cea608::Backspace(_) => {
                self.column = self.column.saturating_sub(1);
                self.erase(1);
            }
            Cea608::DeleteToEndOfRow(_) => self.erase(COLUMNS),
            Cea608::TabOffset(_, columns) => self.column = COLUMNS.min(self.column + usize::from(columns)),
            Cea608::Preamble(_, place) => {
                // Rolling rows move as one, so only their order matters.
                let is_rolling = self.mode.is_some_and(|mode| mode.is_rollup());
                self.row = if is_rolling { LAST_ROW } else { place.row().min(LAST_ROW) };
                self.column = place.column().into();
            }
        }
    }

    /// `None` until it is known whether text is to be shown at once.
    fn letters(&mut self) -> Option<&mut [char; COLUMNS]> {
        let rows = if self.mode? == Mode::PopOn { &mut self.loaded } else { &mut self.shown };
        Some(rows.entry(self.row).or_insert([' '; COLUMNS]))
    }

    fn put(&mut self, letter: char) {
        let column = self.column.min(COLUMNS - 1);
        self.letters().into_iter().for_each(|letters| letters[column] = letter);
        self.column = column + 1;
    }

    fn erase(&mut self, count: usize) {
        let column = self.column;
        self.letters().into_iter().flatten().skip(column).take(count).for_each(|letter| *letter = ' ');
    }

    fn news(&mut self, now: Micros) -> Option<String> {
        if self.is_typing && now < self.told.1 + TYPING_STEP || !mem::take(&mut self.has_changed) {
            return None;
        }
        let rows = self.shown.values().map(|letters| String::from_iter(letters).trim().to_owned());
        let text = rows.filter(|row| !row.is_empty()).collect::<Vec<_>>().join("\n");
        (text != self.told.0).then(|| {
            self.told = (text.clone(), now);
            text
        })
    }
}
