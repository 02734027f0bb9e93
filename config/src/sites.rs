//! The types of the settings for sites and routing.

use url::{Host, Url};

use crate::{Kind, WebsocketUrl, values::FromText};

/// The URLs of several servers. `http` and `https` stand for `ws` and `wss`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ServerUrls(pub Vec<Url>);

impl ServerUrls {
    /// Whether one of them leaves this machine without TLS.
    pub fn has_exposed_plain(&self) -> bool {
        let is_loopback = |url: &Url| match url.host() {
            Some(Host::Ipv4(ip)) => ip.is_loopback(),
            Some(Host::Ipv6(ip)) => ip.to_canonical().is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        self.0.iter().any(|url| url.scheme() == "ws" && !is_loopback(url))
    }
}

impl FromText for ServerUrls {
    const KIND: Kind = Kind::Url;

    fn from_text(text: &str) -> Result<Self, String> {
        let mut texts = Vec::<String>::new();
        for item in crate::items(text) {
            match texts.last_mut().filter(|url| url.contains('?') && !item.contains("://")) {
                // A query may have commas of its own.
                Some(url) => url.extend([",", item]),
                None => texts.push(item.strip_prefix("http").map_or(item.into(), |rest| format!("ws{rest}"))),
            }
        }
        texts.iter().map(|text| Ok(WebsocketUrl::from_text(text)?.0)).collect::<Result<_, _>>().map(Self)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SiteName(pub String);

impl FromText for SiteName {
    fn from_text(text: &str) -> Result<Self, String> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        let is_name = is_plain && (1..=63).contains(&text.len());
        is_name
            .then(|| Self(text.into()))
            .ok_or("write up to 63 letters, digits, dots and dashes, such as eu-west".into())
    }
}

/// A place on the earth, in degrees.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Location {
    pub latitude: f64,
    pub longitude: f64,
}

impl Location {
    /// Along the surface.
    pub fn kilometres_to(self, other: Self) -> f64 {
        const EARTH_RADIUS: f64 = 6371.0;
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let cosine =
            from.sin() * to.sin() + from.cos() * to.cos() * (self.longitude - other.longitude).to_radians().cos();
        EARTH_RADIUS * cosine.clamp(-1.0, 1.0).acos()
    }
}

impl FromText for Location {
    fn from_text(text: &str) -> Result<Self, String> {
        let degrees = |text: &str, most: f64| text.trim().parse().ok().filter(|degrees: &f64| degrees.abs() <= most);
        let read = |(north, east)| Some(Self { latitude: degrees(north, 90.0)?, longitude: degrees(east, 180.0)? });
        text.split_once(',').and_then(read).ok_or("write a latitude and a longitude, such as 50.1,8.7".into())
    }
}

/// Bits per second, above 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bandwidth(pub u64);

impl FromText for Bandwidth {
    fn from_text(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let text = ["bit/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit)).unwrap_or(&text);
        let prefixed =
            [('k', 1e3), ('m', 1e6), ('g', 1e9)].map(|(prefix, scale)| Some((text.strip_suffix(prefix)?, scale)));
        let (number, scale) = prefixed.into_iter().flatten().next().unwrap_or((text, 1.0));
        let bits =
            number.trim().parse().ok().map(|number: f64| number * scale).filter(|bits| (1.0..1e15).contains(bits));
        bits.map(|bits| Self(bits as u64)).ok_or("write bits per second, such as 800Mbit or 10Gbit".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_urls_knows_which_leave_the_machine_in_plain() {
        let urls = |text| ServerUrls::from_text(text).unwrap();
        let read = urls("https://a, ws://b/?x=1,2,wss://c").0;
        assert_eq!(Vec::from_iter(read.iter().map(Url::as_str)), ["wss://a/", "ws://b/?x=1,2", "wss://c/"]);
        assert!(!urls("wss://a,ws://127.0.0.2:1,http://localhost,ws://[::1]").has_exposed_plain());
        assert!(urls("wss://a,ws://localhost.example.com").has_exposed_plain());
        assert!(ServerUrls::from_text("ws://a,b").is_err() && ServerUrls::from_text("ws://u:p@a").is_err());
    }

    #[test]
    fn places_and_bandwidths_are_read_as_people_write_them() {
        let [london, new_york] = ["51.5,-0.13", "40.71, -74.01"].map(|text| Location::from_text(text).unwrap());
        assert!((london.kilometres_to(new_york) - 5570.0).abs() < 10.0);
        assert!(["91,0", "0", "nan,0"].iter().all(|text| Location::from_text(text).is_err()));
        assert_eq!(
            ["2.5Gbit", "2500 Mbit/s", "2500000000"].map(Bandwidth::from_text),
            [const { Ok(Bandwidth(2_500_000_000)) }; 3]
        );
        assert!(["0", "10MB", "inf"].iter().all(|text| Bandwidth::from_text(text).is_err()));
    }
}
