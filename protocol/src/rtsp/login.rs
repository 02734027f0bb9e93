//! Answers a server's challenges: Basic (RFC 7617), and each form of Digest (RFC 2069 and RFC 7616).

use base64::{Engine, engine::general_purpose::STANDARD};
use md5::Md5;
use sha2::{Digest, Sha256, Sha512_256};

use super::RtspError;

/// Cameras lock a user out after a few wrong answers.
const MAX_ATTEMPTS: usize = 4;

struct Challenge {
    scheme: String,
    parameters: Vec<(String, String)>,
}

impl Challenge {
    /// One header may hold several, with commas between them as between their parameters.
    fn read_all(mut rest: &str) -> Vec<Self> {
        let mut challenges = Vec::<Self>::new();
        loop {
            rest = rest.trim_start_matches([' ', '\t', ',']);
            if rest.is_empty() {
                return challenges;
            }
            let (word, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
            let word = word.to_ascii_lowercase();
            let Some(after) = after.trim_start().strip_prefix('=') else {
                challenges.push(Self { scheme: word, parameters: Vec::new() });
                rest = after;
                continue;
            };
            let value;
            (value, rest) = read_value(after.trim_start());
            if let Some(last) = challenges.last_mut() {
                last.parameters.push((word, value));
            }
        }
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    fn algorithm(&self) -> String {
        self.get("algorithm").filter(|name| !name.is_empty()).unwrap_or("md5").to_ascii_lowercase()
    }

    /// `None` unless it is a digest with a known algorithm.
    fn hash(&self) -> Option<fn(&str) -> Vec<u8>> {
        match self.algorithm().trim_end_matches("-sess").replace('-', "").as_str() {
            _ if self.scheme != "digest" => None,
            "md5" => Some(|text| Md5::digest(text).to_vec()),
            "sha256" => Some(|text| Sha256::digest(text).to_vec()),
            "sha512256" => Some(|text| Sha512_256::digest(text).to_vec()),
            _ => None,
        }
    }
}

/// Returns the value, and what follows it.
fn read_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([',', ' ']).unwrap_or(text.len()));
        return (value.into(), rest);
    };
    let mut value = String::new();
    let mut letters = quoted.chars();
    while let Some(letter) = letters.next().filter(|letter| *letter != '"') {
        value.extend(if letter == '\\' { letters.next() } else { Some(letter) });
    }
    (value, letters.as_str())
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

pub(super) struct Login {
    user: Option<(String, String)>,
    client_nonce: String,
    challenge: Option<Challenge>,
    /// Which of the server's challenges is answered. Some cameras offer one that they get wrong.
    choice: usize,
    /// The requests with this nonce.
    uses: u32,
    /// The refusals since the last answer that was none.
    attempts: usize,
}

impl Login {
    pub fn new(user: Option<(String, String)>, random: u64) -> Self {
        Self { user, client_nonce: format!("{random:016x}"), challenge: None, choice: 0, uses: 0, attempts: 0 }
    }

    pub fn accepted(&mut self) {
        self.attempts = 0;
    }

    /// Takes the `WWW-Authenticate` headers of a refusal. Unless it fails, the request is worth sending again.
    pub fn refused<'a>(&mut self, headers: impl Iterator<Item = &'a str>) -> Result<(), RtspError> {
        const WRONG: RtspError = RtspError::Login("the user or the password is wrong");
        if self.user.is_none() {
            return Err(RtspError::Login("it wants a user and a password in the URL"));
        }
        let mut offered: Vec<_> = headers.flat_map(Challenge::read_all).collect();
        // The password is never sent in the clear to a server that can do without.
        let has_digest = offered.iter().any(|challenge| challenge.hash().is_some());
        offered.retain(|challenge| if has_digest { challenge.hash().is_some() } else { challenge.scheme == "basic" });
        if offered.is_empty() {
            let unknown = RtspError::Login("it offers no known way to log in");
            return Err(if self.challenge.is_some() { WRONG } else { unknown });
        }
        if let (Some(last), Some(new)) = (&self.challenge, offered.get(self.choice)) {
            let is_stale = new.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
            let has_expired = new.get("nonce") != last.get("nonce") && (is_stale || self.attempts == 0);
            self.choice += usize::from(!has_expired);
        }
        self.attempts += 1;
        self.uses = 0;
        self.challenge =
            Some(offered.into_iter().nth(self.choice).filter(|_| self.attempts <= MAX_ATTEMPTS).ok_or(WRONG)?);
        Ok(())
    }

    /// The `Authorization` of a request without a body.
    pub fn authorization(&mut self, method: &str, url: &str) -> Option<String> {
        let ((user, password), challenge) = self.user.as_ref().zip(self.challenge.as_ref())?;
        let Some(hash) = challenge.hash() else {
            return Some(format!("Basic {}", STANDARD.encode(format!("{user}:{password}"))));
        };
        let hash = |parts: &[&str]| hash(&parts.join(":")).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let [realm, nonce, qualities] = ["realm", "nonce", "qop"].map(|name| challenge.get(name).unwrap_or_default());
        let is_offered = |wanted: &&str| qualities.split([',', ' ']).any(|own| own.eq_ignore_ascii_case(wanted));
        let quality = ["auth", "auth-int"].into_iter().find(is_offered);
        let is_for_session = challenge.algorithm().ends_with("-sess");
        let secret = hash(&[user, realm, password]);
        let secret = if is_for_session { hash(&[&secret, nonce, &self.client_nonce]) } else { secret };
        let request = if quality == Some("auth-int") { hash(&[method, url, &hash(&[])]) } else { hash(&[method, url]) };
        self.uses = self.uses.wrapping_add(1);
        let count = format!("{:08x}", self.uses);
        let response = match quality {
            Some(quality) => hash(&[&secret, nonce, &count, &self.client_nonce, quality, &request]),
            None => hash(&[&secret, nonce, &request]),
        };
        let always =
            [("username", &user[..]), ("realm", realm), ("nonce", nonce), ("uri", url), ("response", &response)];
        let others = [
            challenge.get("algorithm").map(|algorithm| format!("algorithm={algorithm}")),
            challenge.get("opaque").map(|opaque| format!("opaque={}", quoted(opaque))),
            quality.map(|quality| format!("qop={quality}, nc={count}")),
            (quality.is_some() || is_for_session).then(|| format!("cnonce={}", quoted(&self.client_nonce))),
        ];
        let fields = always.map(|(name, value)| format!("{name}={}", quoted(value)));
        Some(format!(
            "Digest {}",
            fields.into_iter().chain(others.into_iter().flatten()).collect::<Vec<_>>().join(", ")
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The examples of RFC 7616, section 3.9.1.
    #[test]
    fn digests_are_those_of_the_standard_and_the_next_is_tried_after_a_refusal() {
        let challenge = |algorithm| {
            format!(
                "Digest realm=\"http-auth@example.org\", qop=\"auth, auth-int\", algorithm={algorithm}, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", opaque=\"FQhe\""
            )
        };
        let header = format!("Basic realm=\"a, b\", {}, {}", challenge("SHA-256"), challenge("MD5"));
        let mut login = Login::new(Some(("Mufasa".into(), "Circle of Life".into())), 0);
        login.client_nonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ".into();
        for response in
            ["753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1", "8ca523f5e9506fed4657c9700eebdbec"]
        {
            login.refused([header.as_str()].into_iter()).unwrap();
            let answer = login.authorization("GET", "/dir/index.html").unwrap();
            assert!(answer.contains(response) && answer.contains("opaque=\"FQhe\", qop=auth, nc=00000001"), "{answer}");
        }
        assert!(login.refused([header.as_str()].into_iter()).unwrap_err().to_string().contains("is wrong"));
    }
}
