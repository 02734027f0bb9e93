//! Tokens, and the keys that they are checked with.

use std::net::Ipv4Addr;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::hmac;
use weir_protocol::auth::{Action, Keyring, NodePass, Provider, PublicKeys, Shown};

use crate::{joined, lines, messages};

const SECRET: &str = "secret";

fn is_let_in(keys: &Keyring, token: &str) -> bool {
    let shown = Shown { token, address: Ipv4Addr::LOCALHOST.into(), unix_now: 1000 };
    _ = NodePass::verify(SECRET, token, shown.unix_now);
    "live/a".parse().is_ok_and(|stream| keys.check(Action::Play, &stream, shown).is_ok())
}

/// A header and claims, which are signed here so that the claims are read. Unsigned, the input must open nothing.
pub fn tokens(input: &[u8]) -> bool {
    let keys = Keyring { pull: vec![SECRET.into()], jwt: vec![SECRET.into()], ..Keyring::default() };
    assert!(!lines(input).any(|token| is_let_in(&keys, token)));
    let signed = messages(input).map(|part| URL_SAFE_NO_PAD.encode(part)).collect::<Vec<_>>().join(".");
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), signed.as_bytes());
    is_let_in(&keys, &format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
}

pub fn token_seeds() -> Vec<Vec<u8>> {
    let claims = [
        r#"{"sub":"PULL:live/a","exp":2000,"nbf":1,"jti":"a","max_viewers":2,"iss":"i","aud":["a"]}"#,
        r#"{"play":["live/*"],"bound_address":"127.0.0.0/8","exp":2000}"#,
        r#"{"sub":"stream_play","sid":"live/a","exp":2000.5}"#,
    ];
    claims.map(|claims| joined([r#"{"alg":"HS256","typ":"JWT"}"#, claims])).into()
}

/// A provider's keys, and then tokens. Nobody has the private keys.
pub fn public_keys(input: &[u8]) -> bool {
    let mut texts = lines(input);
    let provider = Provider { issuer: None, audience: Some("weir".into()) };
    let Some(Ok(public)) = texts.next().map(|text| PublicKeys::parse(text, provider)) else { return false };
    let keys = Keyring { public: Some(public.into()), ..Keyring::default() };
    assert!(!texts.any(|token| is_let_in(&keys, token)));
    true
}

pub fn public_key_seeds() -> Vec<Vec<u8>> {
    let number = |bytes: usize| URL_SAFE_NO_PAD.encode(vec![0xc5; bytes]);
    let keys = [
        ("RS256", format!(r#""kty":"RSA","n":"{}","e":"AQAB""#, number(256)), 256),
        ("ES256", format!(r#""kty":"EC","crv":"P-256","x":"{0}","y":"{0}""#, number(32)), 64),
        ("EdDSA", format!(r#""kty":"OKP","crv":"Ed25519","x":"{}""#, number(32)), 64),
    ];
    let seed = |(algorithm, key, signature_bytes): (&str, String, usize)| {
        let header = URL_SAFE_NO_PAD.encode(format!(r#"{{"alg":"{algorithm}","kid":"k"}}"#));
        joined([format!(r#"{{"keys":[{{"kid":"k",{key}}}]}}"#), format!("{header}.e30.{}", number(signature_bytes))])
    };
    keys.map(seed).into()
}
