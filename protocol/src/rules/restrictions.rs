//! What rules demand of a stream's viewers.

use std::sync::Arc;

use serde_json::Value;

use super::{Policy, rule::is_off};
use crate::{auth::Denied, encryption::Scheme};

/// An ISO 3166-1 code of two letters.
pub type Country = [u8; 2];

/// The assigned codes, and XK, which databases give for Kosovo.
const COUNTRIES: &str = "AD AE AF AG AI AL AM AO AQ AR AS AT AU AW AX AZ BA BB BD BE BF BG BH BI BJ BL BM BN BO BQ BR \
    BS BT BV BW BY BZ CA CC CD CF CG CH CI CK CL CM CN CO CR CU CV CW CX CY CZ DE DJ DK DM DO DZ EC EE EG EH ER ES ET FI \
    FJ FK FM FO FR GA GB GD GE GF GG GH GI GL GM GN GP GQ GR GS GT GU GW GY HK HM HN HR HT HU ID IE IL IM IN IO IQ IR IS \
    IT JE JM JO JP KE KG KH KI KM KN KP KR KW KY KZ LA LB LC LI LK LR LS LT LU LV LY MA MC MD ME MF MG MH MK ML MM MN MO \
    MP MQ MR MS MT MU MV MW MX MY MZ NA NC NE NF NG NI NL NO NP NR NU NZ OM PA PE PF PG PH PK PL PM PN PR PS PT PW PY QA \
    RE RO RS RU RW SA SB SC SD SE SG SH SI SJ SK SL SM SN SO SR SS ST SV SX SY SZ TC TD TF TG TH TJ TK TL TM TN TO TR TT \
    TV TW TZ UA UG UM US UY UZ VA VC VE VG VI VN VU WF WS XK YE YT ZA ZM ZW";

/// What a route or a face hands to its viewer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gives {
    ClearMedia,
    /// Snapshots and previews.
    Pictures,
    /// No media, or only as the stream's rule has it encrypted.
    NothingClear,
}

#[derive(Clone, Default)]
pub struct Restrictions {
    pub encryption: Option<Scheme>,
    pub clear_pictures: bool,
    /// Unset if viewers may be anywhere.
    pub countries: Option<Arc<[Country]>>,
}

impl Restrictions {
    /// The first policy that has a field decides it.
    pub(super) fn of<'a>(policies: impl Iterator<Item = &'a Policy>) -> Self {
        let (mut encryption, mut clear_pictures, mut countries) = (None, None, None);
        for policy in policies {
            encryption = encryption.or(policy.encryption);
            clear_pictures = clear_pictures.or(policy.clear_pictures);
            countries = countries.or(policy.countries.as_ref());
        }
        let countries = countries.filter(|countries| !countries.is_empty()).cloned();
        Self { encryption: encryption.flatten(), clear_pictures: clear_pictures == Some(true), countries }
    }

    /// `country` is asked only if it matters.
    pub fn check(&self, gives: Gives, country: impl FnOnce() -> Result<Country, Denied>) -> Result<(), Denied> {
        if let Some(allowed) = &self.countries
            && !allowed.contains(&country()?)
        {
            return Err(Denied::Country);
        }
        let is_clear = gives == Gives::ClearMedia || gives == Gives::Pictures && !self.clear_pictures;
        if is_clear && self.encryption.is_some() { Err(Denied::Encrypted) } else { Ok(()) }
    }
}

pub(super) fn encryption(value: &Value) -> Result<Option<Scheme>, String> {
    let is_named = |scheme: &Scheme| value.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case(scheme.name()));
    match [Scheme::Aes128, Scheme::Cbcs].into_iter().find(is_named) {
        None if !is_off(value) => Err("write aes-128, cbcs or off".into()),
        scheme => Ok(scheme),
    }
}

/// A list, or a text with commas. Empty for `off`.
pub(super) fn countries(value: &Value) -> Result<Arc<[Country]>, String> {
    const FIX: &str = "write a list of ISO codes of two letters, such as DE or GB, or write off";
    let codes: Option<Vec<_>> = match value {
        _ if is_off(value) => return Ok(Arc::default()),
        Value::String(text) => Some(vec![text.as_str()]),
        list => list.as_array().and_then(|items| items.iter().map(Value::as_str).collect()),
    };
    let codes = codes.map(|texts| Vec::from_iter(texts.into_iter().flat_map(|text| text.split(','))));
    let read = |code: &str| {
        let code: Country = code.trim().to_ascii_uppercase().as_bytes().try_into().map_err(|_| FIX)?;
        let is_known = COUNTRIES.split(' ').any(|known| known.as_bytes() == code);
        if is_known { Ok(code) } else { Err(format!("no country has the code {}; {FIX}", code.escape_ascii())) }
    };
    codes.filter(|codes| !codes.is_empty()).ok_or(FIX)?.into_iter().map(read).collect()
}
