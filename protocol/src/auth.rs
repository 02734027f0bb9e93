//! Tokens and keys: who may publish, and who may play.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, errors::ErrorKind};
use serde::{Deserialize, Serialize};

use subtle::ConstantTimeEq;

use crate::{
    StreamId,
    control::{Name, Worker},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Publish,
    Play,
}

/// The two ways a token names an action and a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Subject `PUSH:<id>` or `PULL:<id>`. It must expire.
    Subject,
    /// Subject `stream_publish` or `stream_play`, and the id in `sid`. It may expire.
    Sid,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    #[error("this node takes no publishers")]
    PublishingOff,
    #[error("this node has no control secret, so no worker can connect")]
    ControlOff,
    #[error("a token is required")]
    Missing,
    #[error("the token is not a JWT signed with HMAC")]
    Malformed,
    #[error("the token was signed with another secret")]
    Signature,
    #[error("the token is for another stream or action")]
    Subject,
    #[error("the token has no expiry time (exp)")]
    NoExpiry,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
    #[error("the signature is not that of this file")]
    FileSignature,
}

/// Each list holds the secret that signs, then any that are still accepted.
#[derive(Clone, Default)]
pub struct Keyring {
    pub push: Vec<String>,
    pub pull: Vec<String>,
    pub jwt: Vec<String>,
    pub control: Vec<String>,
    pub public_play: bool,
    pub publishing_off: bool,
}

impl Keyring {
    pub fn check_publish(&self, stream: &StreamId, token: &str, unix_now: u64) -> Result<(), Denied> {
        self.check(Action::Publish, stream, token, unix_now)
    }

    pub fn check_play(&self, stream: &StreamId, token: &str, unix_now: u64) -> Result<(), Denied> {
        let check = |stream| self.check(Action::Play, stream, token, unix_now);
        // A channel's token also opens what is made of the channel.
        let made_of = ["hls/", "img-preview/"]
            .iter()
            .find_map(|folder| stream.as_str().strip_prefix(folder)?.split_once('/')?.0.parse::<Name>().ok());
        match (check(stream), made_of.map(|channel| channel.to_stream())) {
            (Err(Denied::Subject), Some(channel)) => check(&channel),
            (checked, _) => checked,
        }
    }

    /// The key with which a streamer publishes on a channel. It lasts as long as the publish secret.
    pub fn channel_key(&self, channel: &Name) -> Option<String> {
        self.channel_keys(channel).next()
    }

    /// For a coordinator that has no application to ask.
    pub fn check_key(&self, channel: &Name, key: &Name) -> Result<(), Denied> {
        let is_valid = self.channel_keys(channel).any(|valid| valid.as_bytes().ct_eq(key.as_str().as_bytes()).into());
        if is_valid || self.is_open(Action::Publish) { Ok(()) } else { Err(Denied::Signature) }
    }

    fn channel_keys(&self, channel: &Name) -> impl Iterator<Item = String> {
        self.push.iter().chain(&self.jwt).filter_map(move |secret| mac(secret, &format!("channel:{channel}")))
    }

    /// What opens one file of a stream for anyone. `None` if playing needs no token.
    pub fn sign_file(&self, stream: &StreamId, file: &str) -> Option<String> {
        self.file_signatures(stream, file).next().filter(|_| !self.is_open(Action::Play))
    }

    pub fn check_file(&self, stream: &StreamId, file: &str, signature: &str) -> Result<(), Denied> {
        let is_valid =
            self.file_signatures(stream, file).any(|valid| valid.as_bytes().ct_eq(signature.as_bytes()).into());
        if is_valid || self.is_open(Action::Play) { Ok(()) } else { Err(Denied::FileSignature) }
    }

    fn file_signatures(&self, stream: &StreamId, file: &str) -> impl Iterator<Item = String> {
        /// 132 bits. A playlist holds hundreds of them.
        const CHARACTERS: usize = 22;
        let text = format!("file:{file}/{}", stream.as_str());
        self.pull.iter().chain(&self.jwt).filter_map(move |secret| Some(mac(secret, &text)?.get(..CHARACTERS)?.into()))
    }

    pub fn sign_control(&self, worker: Worker, unix_now: u64) -> Option<String> {
        sign(self.control.first()?, &worker.subject(), None, unix_now + NodePass::LIFETIME_SECONDS)
    }

    pub fn check_control(&self, worker: Worker, token: &str, unix_now: u64) -> Result<(), Denied> {
        let mut verdicts = self.control.iter().map(|secret| verify(secret, token));
        let claims = verdicts.clone().find(Result::is_ok).or_else(|| verdicts.next()).ok_or(Denied::ControlOff)??;
        if claims.names(&worker.subject(), None) { claims.in_time(unix_now, false) } else { Err(Denied::Subject) }
    }

    /// Whether anyone may do this without a token.
    pub fn is_open(&self, action: Action) -> bool {
        let unguarded = self.secrets(action, Form::Subject).is_empty() && self.jwt.is_empty();
        match action {
            Action::Publish => unguarded && !self.publishing_off,
            Action::Play => unguarded || self.public_play,
        }
    }

    /// A token in the first form that has a secret, or `None` if neither has.
    pub fn sign(&self, action: Action, stream: &StreamId, expires: u64) -> Option<String> {
        [Form::Subject, Form::Sid].into_iter().find_map(|form| self.sign_as(form, action, stream, expires))
    }

    pub fn sign_as(&self, form: Form, action: Action, stream: &StreamId, expires: u64) -> Option<String> {
        let (sub, sid) = subject(form, action, stream);
        sign(self.secrets(action, form).first()?, &sub, sid, expires)
    }

    fn secrets(&self, action: Action, form: Form) -> &[String] {
        match (form, action) {
            (Form::Subject, Action::Publish) => &self.push,
            (Form::Subject, Action::Play) => &self.pull,
            (Form::Sid, _) => &self.jwt,
        }
    }

    fn check(&self, action: Action, stream: &StreamId, token: &str, unix_now: u64) -> Result<(), Denied> {
        if action == Action::Publish && self.publishing_off {
            return Err(Denied::PublishingOff);
        }
        if self.is_open(action) {
            return Ok(());
        }
        let mut denied = Denied::Signature;
        for form in [Form::Subject, Form::Sid] {
            let (sub, sid) = subject(form, action, stream);
            for secret in self.secrets(action, form) {
                match verify(secret, token) {
                    Ok(claims) if claims.names(&sub, sid) => return claims.in_time(unix_now, form == Form::Subject),
                    Ok(_) => denied = Denied::Subject,
                    Err(Denied::Signature) => {}
                    Err(other) => return Err(other),
                }
            }
        }
        Err(denied)
    }
}

/// A JWT's signed text never has a colon. Each `text` has, so no result is any token's signature.
fn mac(secret: &str, text: &str) -> Option<String> {
    let key = EncodingKey::from_secret(secret.as_bytes()).ok()?;
    jsonwebtoken::crypto::sign(text.as_bytes(), &key, Algorithm::HS256).ok()
}

/// The token with which a node proves to another that it is of the same cluster.
pub struct NodePass;

impl NodePass {
    const SUBJECT: &str = "weir-node";
    /// Long enough that clocks which disagree by minutes do not split the cluster.
    const LIFETIME_SECONDS: u64 = 3600;

    /// `key` is the called node's own, which only the directory hands out.
    pub fn sign(key: &str, unix_now: u64) -> Option<String> {
        sign(key, Self::SUBJECT, None, unix_now + Self::LIFETIME_SECONDS)
    }

    pub fn verify(key: &str, token: &str, unix_now: u64) -> Result<(), Denied> {
        let claims = verify(key, token)?;
        if !claims.names(Self::SUBJECT, None) {
            return Err(Denied::Subject);
        }
        claims.in_time(unix_now, true)
    }
}

fn subject(form: Form, action: Action, stream: &StreamId) -> (String, Option<&str>) {
    match (form, action) {
        (Form::Subject, Action::Publish) => (format!("PUSH:{}", stream.as_str()), None),
        (Form::Subject, Action::Play) => (format!("PULL:{}", stream.as_str()), None),
        (Form::Sid, Action::Publish) => ("stream_publish".into(), Some(stream.as_str())),
        (Form::Sid, Action::Play) => ("stream_play".into(), Some(stream.as_str())),
    }
}

#[derive(Deserialize)]
struct Claims {
    sub: Option<String>,
    sid: Option<String>,
    // Signers that divide milliseconds by 1,000 write fractions.
    exp: Option<f64>,
    nbf: Option<f64>,
}

impl Claims {
    fn names(&self, sub: &str, sid: Option<&str>) -> bool {
        self.sub.as_deref() == Some(sub) && (sid.is_none() || self.sid.as_deref() == sid)
    }

    fn in_time(&self, unix_now: u64, must_expire: bool) -> Result<(), Denied> {
        let now = unix_now as f64;
        match (self.exp, self.nbf) {
            (None, _) if must_expire => Err(Denied::NoExpiry),
            (Some(exp), _) if exp <= now => Err(Denied::Expired),
            (_, Some(nbf)) if nbf.floor() > now => Err(Denied::Early),
            _ => Ok(()),
        }
    }
}

fn sign(secret: &str, sub: &str, sid: Option<&str>, exp: u64) -> Option<String> {
    #[derive(Serialize)]
    struct Signed<'a> {
        sub: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        sid: Option<&'a str>,
        exp: u64,
    }
    let key = EncodingKey::from_secret(secret.as_bytes()).ok()?;
    jsonwebtoken::encode(&Header::default(), &Signed { sub, sid, exp }, &key).ok()
}

/// Checks the signature alone. The library's own claim checks read the clock and allow a minute's leeway.
fn verify(secret: &str, token: &str) -> Result<Claims, Denied> {
    if token.is_empty() {
        return Err(Denied::Missing);
    }
    let mut validation = Validation::new(Algorithm::HS256);
    validation.algorithms.extend([Algorithm::HS384, Algorithm::HS512]);
    validation.required_spec_claims.clear();
    validation.validate_exp = false;
    validation.validate_aud = false;
    let key = DecodingKey::from_secret(secret.as_bytes()).map_err(|_| Denied::Signature)?;
    jsonwebtoken::decode(token, &key, &validation).map(|data| data.claims).map_err(|error| match error.kind() {
        ErrorKind::InvalidSignature => Denied::Signature,
        _ => Denied::Malformed,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const NOW: u64 = 1_000_000;

    fn keys() -> Keyring {
        Keyring {
            push: vec!["push".into()],
            pull: vec!["pull".into(), "old".into()],
            jwt: vec!["jwt".into()],
            ..Keyring::default()
        }
    }

    fn token(algorithm: Algorithm, secret: &str, claims: Value) -> String {
        jsonwebtoken::encode(&Header::new(algorithm), &claims, &EncodingKey::from_secret(secret.as_bytes()).unwrap())
            .unwrap()
    }

    fn play(keys: &Keyring, token: &str) -> Result<(), Denied> {
        keys.check_play(&"a".parse().unwrap(), token, NOW)
    }

    #[test]
    fn each_token_gets_its_verdict() {
        for (secret, claims, expected) in [
            ("pull", json!({"sub": "PULL:a", "exp": NOW + 1}), Ok(())),
            ("old", json!({"sub": "PULL:a", "exp": NOW + 1}), Ok(())),
            ("pull", json!({"sub": "PULL:a", "exp": NOW as f64 + 0.5, "aud": "anyone"}), Ok(())),
            ("jwt", json!({"sub": "stream_play", "sid": "a"}), Ok(())),
            ("pull", json!({"sub": "PULL:a"}), Err(Denied::NoExpiry)),
            ("pull", json!({"sub": "PULL:a", "exp": NOW - 1}), Err(Denied::Expired)),
            ("jwt", json!({"sub": "stream_play", "sid": "a", "exp": NOW - 1}), Err(Denied::Expired)),
            ("pull", json!({"sub": "PULL:a", "exp": NOW + 9, "nbf": NOW + 5}), Err(Denied::Early)),
            ("pull", json!({"sub": "PULL:b", "exp": NOW + 1}), Err(Denied::Subject)),
            ("pull", json!({"sub": "stream_play", "sid": "a"}), Err(Denied::Subject)),
            ("jwt", json!({"sub": "stream_play"}), Err(Denied::Subject)),
            ("jwt", json!({"sub": "stream_publish", "sid": "a"}), Err(Denied::Subject)),
            ("push", json!({"sub": "PULL:a", "exp": NOW + 1}), Err(Denied::Signature)),
        ] {
            for algorithm in [Algorithm::HS256, Algorithm::HS384, Algorithm::HS512] {
                assert_eq!(play(&keys(), &token(algorithm, secret, claims.clone())), expected, "{claims}");
            }
        }
        assert_eq!(play(&keys(), ""), Err(Denied::Missing));
        assert_eq!(play(&keys(), "junk"), Err(Denied::Malformed));
        let unsigned = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJQVUxMOmEiLCJleHAiOjk5OTk5OTk5OTl9.";
        assert_eq!(play(&keys(), unsigned), Err(Denied::Malformed));
    }

    #[test]
    fn an_action_is_open_only_when_no_secret_covers_it() {
        let open = |keys: Keyring| (keys.is_open(Action::Publish), keys.is_open(Action::Play));
        assert_eq!(open(Keyring::default()), (true, true));
        assert_eq!(open(Keyring { push: vec!["s".into()], ..Keyring::default() }), (false, true));
        assert_eq!(open(Keyring { jwt: vec!["s".into()], ..Keyring::default() }), (false, false));
        assert_eq!(open(Keyring { public_play: true, ..keys() }), (false, true));
        assert_eq!(open(Keyring { publishing_off: true, ..Keyring::default() }), (false, true));
    }

    #[test]
    fn both_forms_verify_as_signed() {
        for form in [Form::Subject, Form::Sid] {
            let token = keys().sign_as(form, Action::Publish, &"a".parse().unwrap(), NOW + 1).unwrap();
            assert!(keys().check_publish(&"a".parse().unwrap(), &token, NOW).is_ok());
            assert!(play(&keys(), &token).is_err());
        }
    }

    #[test]
    fn a_node_pass_opens_one_node_only() {
        let pass = NodePass::sign("key", NOW).unwrap();
        assert!(NodePass::verify("key", &pass, NOW).is_ok());
        assert_eq!(NodePass::verify("other", &pass, NOW).unwrap_err(), Denied::Signature);
        assert_eq!(NodePass::verify("key", &pass, NOW + 3600).unwrap_err(), Denied::Expired);
    }
}
