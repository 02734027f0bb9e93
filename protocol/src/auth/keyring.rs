//! A node's secrets and public keys, and what each of them opens.

use std::{net::IpAddr, sync::Arc};

use subtle::ConstantTimeEq;

use super::{
    claims::{Action, Claims, Form, Identity, subject},
    denied::Denied,
    hmac::{NodePass, Signed, mac, sign, sign_claims, verify},
    public_keys::PublicKeys,
    verified::Verified,
};
use crate::{
    StreamId,
    control::{Name, Worker},
};

/// A token as a client shows it.
#[derive(Debug, Clone, Copy)]
pub struct Shown<'a> {
    pub token: &'a str,
    pub address: IpAddr,
    pub unix_now: u64,
}

/// The stream that a rendition, a stored file or a preview is made of, or else the stream itself.
pub fn origin_of(stream: &StreamId) -> StreamId {
    let channel = |folder: &str| stream.as_str().strip_prefix(folder)?.split_once('/')?.0.parse::<Name>().ok();
    let of_channel = || ["hls/", "img-preview/"].into_iter().find_map(channel).map(|name| name.to_stream());
    stream.ladder_source().or_else(|| stream.realtime_source()).or_else(of_channel).unwrap_or_else(|| stream.clone())
}

/// What other nodes of the cluster guard, and this one by its own settings would not. None of that is open.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Elsewhere {
    pub guards_play: bool,
    pub guards_publish: bool,
    /// They put channels' keys to the application.
    pub checks_keys: bool,
}

/// Each list holds the secret that signs, then any that are still accepted.
#[derive(Clone, Default)]
pub struct Keyring {
    pub push: Vec<String>,
    pub pull: Vec<String>,
    pub jwt: Vec<String>,
    pub control: Vec<String>,
    /// Set if the node has an identity provider, also while none of its keys is known.
    pub public: Option<Arc<PublicKeys>>,
    pub public_play: bool,
    pub publishing_off: bool,
    pub elsewhere: Elsewhere,
    pub verified: Verified,
}

impl Keyring {
    /// The identity is unset if the action is open.
    pub fn check(&self, action: Action, stream: &StreamId, shown: Shown<'_>) -> Result<Option<Arc<Identity>>, Denied> {
        if action == Action::Publish && self.publishing_off {
            return Err(Denied::PublishingOff);
        }
        if self.is_open(action) {
            return Ok(None);
        }
        if self.is_guarded_elsewhere(action) {
            return Err(Denied::Unguarded);
        }
        let mut checked = self.opens(action, stream, shown);
        // A channel's token also opens what is made of the channel.
        if action == Action::Play && matches!(checked, Err(Denied::Subject)) {
            checked = self.opens(action, &origin_of(stream), shown);
        }
        checked.map(Some)
    }

    /// Frees the tokens that are kept as verified. Those still in use are verified once more.
    pub fn forget_verified(&self) {
        self.verified.clear();
        self.public.iter().for_each(|keys| keys.forget_verified());
    }

    /// The key with which a streamer publishes on a channel. It lasts as long as the publish secret and the salt, which
    /// is empty until the key is first replaced.
    pub fn channel_key(&self, channel: &Name, salt: &str) -> Option<String> {
        self.channel_keys(channel, salt).next()
    }

    /// For a coordinator that has no application to ask.
    pub fn check_key(&self, channel: &Name, salt: &str, key: &Name) -> Result<(), Denied> {
        let is_valid =
            self.channel_keys(channel, salt).any(|valid| valid.as_bytes().ct_eq(key.as_str().as_bytes()).into());
        let is_open = self.is_open(Action::Publish) && !self.elsewhere.checks_keys;
        if is_valid || is_open { Ok(()) } else { Err(Denied::Signature) }
    }

    fn channel_keys(&self, channel: &Name, salt: &str) -> impl Iterator<Item = String> {
        let text = format!("channel{salt}:{channel}");
        self.push.iter().chain(&self.jwt).filter_map(move |secret| mac(secret, &text))
    }

    /// Those that the keys of encrypted streams are derived from. The first makes new ones.
    pub fn content_secrets(&self) -> &[String] {
        [&self.pull, &self.jwt, &self.control, &self.push]
            .into_iter()
            .find(|set| !set.is_empty())
            .map_or(&[], Vec::as_slice)
    }

    /// Whether an edge has signed the token for itself. It is read also where playing needs none.
    pub fn is_edge(&self, stream: &StreamId, shown: Shown<'_>) -> bool {
        self.opens(Action::Play, stream, shown).is_ok_and(|identity| identity.is_edge)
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
        let unguarded = self.secrets(action, Form::Subject).is_empty() && self.jwt.is_empty() && self.public.is_none();
        let is_open_here = match action {
            Action::Publish => unguarded && !self.publishing_off,
            Action::Play => unguarded || self.public_play,
        };
        is_open_here && !self.is_guarded_elsewhere(action)
    }

    fn is_guarded_elsewhere(&self, action: Action) -> bool {
        if action == Action::Play { self.elsewhere.guards_play } else { self.elsewhere.guards_publish }
    }

    /// A play token with which this node shows its upstream that it is an edge, and no viewer.
    pub fn sign_as_edge(&self, stream: &StreamId, expires: u64) -> Option<String> {
        [Form::Subject, Form::Sid].into_iter().find_map(|form| {
            let (sub, sid) = subject(form, Action::Play, stream);
            sign_claims(
                self.secrets(Action::Play, form).first()?,
                &Signed { sub: &sub, sid, exp: expires, weir_edge: true },
            )
        })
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

    fn opens(&self, action: Action, stream: &StreamId, shown: Shown<'_>) -> Result<Arc<Identity>, Denied> {
        let accept = |claims: &Claims, must_expire| {
            claims.in_time(shown.unix_now, must_expire)?;
            claims.at(shown.address).map(|()| claims.identity.clone())
        };
        if let Some(verified) = self.public.as_ref().and_then(|keys| keys.verify(shown.token)) {
            let claims = verified?;
            let opens = [Form::Subject, Form::Sid].into_iter().any(|form| claims.opens(form, action, stream));
            return if opens { accept(&claims, true) } else { Err(Denied::Subject) };
        }
        let mut denied = if shown.token.is_empty() { Denied::Missing } else { Denied::Signature };
        for form in [Form::Subject, Form::Sid] {
            for secret in self.secrets(action, form) {
                match self.verified.verify(secret, shown.token) {
                    Ok(claims) if claims.opens(form, action, stream) => {
                        return accept(&claims, form == Form::Subject || !claims.names_one_stream());
                    }
                    Ok(_) => denied = Denied::Subject,
                    Err(Denied::Signature) => {}
                    Err(other) => return Err(other),
                }
            }
        }
        Err(denied)
    }
}
