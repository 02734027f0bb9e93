use serde_json::{Value, json};

use jsonwebtoken::{Algorithm, EncodingKey, Header};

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
    check(keys, Action::Play, "a", token)
}

fn check(keys: &Keyring, action: Action, stream: &str, token: &str) -> Result<(), Denied> {
    let shown = Shown { token, address: [192, 0, 2, 1].into(), unix_now: NOW };
    keys.check(action, &stream.parse().unwrap(), shown).map(drop)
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
        ("pull", json!({"play": ["b", "*"], "exp": NOW + 1}), Ok(())),
        ("jwt", json!({"sub": "anyone", "play": "a*", "exp": NOW + 1}), Ok(())),
        ("push", json!({"play": ["a"], "exp": NOW + 1}), Err(Denied::Signature)),
        ("jwt", json!({"play": ["a"]}), Err(Denied::NoExpiry)),
        ("jwt", json!({"publish": ["a"], "exp": NOW + 1}), Err(Denied::Subject)),
        ("pull", json!({"sub": "PULL:*", "exp": NOW + 1}), Err(Denied::Subject)),
        ("jwt", json!({"sub": "stream_play", "sid": "*"}), Err(Denied::Subject)),
        ("pull", json!({"sub": "PULL:b", "play": ["*"], "exp": NOW + 1}), Err(Denied::Subject)),
        ("pull", json!({"sub": "PULL:a", "play": true, "jti": 7, "exp": NOW + 1}), Ok(())),
        ("pull", json!({"sub": "PULL:a", "bound_address": "192.0.2.0/24", "exp": NOW + 1}), Ok(())),
        ("pull", json!({"sub": "PULL:a", "bound_address": "192.0.2.2", "exp": NOW + 1}), Err(Denied::Address)),
        ("pull", json!({"sub": "PULL:a", "bound_address": "junk", "exp": NOW + 1}), Err(Denied::Address)),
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
fn a_token_that_was_verified_once_is_still_judged_each_time() {
    let keys = keys();
    let token = token(Algorithm::HS256, "pull", json!({"play": "a", "publish": "a", "exp": NOW + 1}));
    assert_eq!([play(&keys, &token), play(&keys, &token)], [Ok(()), Ok(())]);
    assert_eq!(check(&keys, Action::Play, "b", &token), Err(Denied::Subject));
    assert_eq!(check(&keys, Action::Publish, "a", &token), Err(Denied::Signature));
    let later = Shown { token: &token, address: [192, 0, 2, 1].into(), unix_now: NOW + 1 };
    assert_eq!(keys.check(Action::Play, &"a".parse().unwrap(), later), Err(Denied::Expired));
    assert_eq!(play(&Keyring { pull: vec!["new".into()], ..keys }, &token), Err(Denied::Signature));
}

#[test]
fn an_action_is_open_only_when_no_secret_covers_it() {
    let open = |keys: Keyring| (keys.is_open(Action::Publish), keys.is_open(Action::Play));
    assert_eq!(open(Keyring::default()), (true, true));
    assert_eq!(open(Keyring { push: vec!["s".into()], ..Keyring::default() }), (false, true));
    assert_eq!(open(Keyring { jwt: vec!["s".into()], ..Keyring::default() }), (false, false));
    let public = Some(PublicKeys::unknown(Provider::default()).into());
    assert_eq!(open(Keyring { public, ..Keyring::default() }), (false, false));
    assert_eq!(open(Keyring { public_play: true, ..keys() }), (false, true));
    assert_eq!(open(Keyring { publishing_off: true, ..Keyring::default() }), (false, true));
}

#[test]
fn both_forms_verify_as_signed() {
    for form in [Form::Subject, Form::Sid] {
        let token = keys().sign_as(form, Action::Publish, &"a".parse().unwrap(), NOW + 1).unwrap();
        assert!(check(&keys(), Action::Publish, "a", &token).is_ok());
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

#[test]
fn a_key_set_is_read_for_its_signing_keys_alone() {
    let provider = || Provider { issuer: Some("i".into()), audience: None };
    let parse = |keys: Value| PublicKeys::parse(&json!({"keys": keys}).to_string(), provider());
    let secret = json!({"kty": "oct", "k": "c2VjcmV0"});
    let signing = json!({"kty": "RSA", "n": "AQAB", "e": "AQAB"});
    assert!(parse(json!([secret, 7, signing])).is_ok() && parse(json!([])).is_ok());
    let cut_short = json!({"kty": "OKP", "crv": "Ed25519", "x": "AQAB"});
    for unfit in [secret, cut_short, json!({"kty": "RSA", "use": "enc", "n": "AQAB", "e": "AQAB"})] {
        assert!(matches!(parse(json!([unfit])), Err(KeysError::NoKey)));
    }
    assert!(matches!(parse(json!(vec![signing; 65])), Err(KeysError::TooMany)));
    assert!(matches!(PublicKeys::parse("<html>", Provider::default()), Err(KeysError::Unreadable(_))));
}

#[test]
fn a_forgotten_token_is_freed_and_still_opens_its_stream() {
    let keys = keys();
    let token = token(Algorithm::HS256, "pull", json!({"sub": "PULL:a", "exp": NOW + 1}));
    let shown = Shown { token: &token, address: [192, 0, 2, 1].into(), unix_now: NOW };
    let identity = std::sync::Arc::downgrade(&keys.check(Action::Play, &"a".parse().unwrap(), shown).unwrap().unwrap());
    assert!(identity.upgrade().is_some());
    keys.forget_verified();
    assert!(identity.upgrade().is_none());
    assert_eq!(play(&keys, &token), Ok(()));
}
