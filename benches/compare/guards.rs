//! A node as a paid service runs it.

use std::{fs, net::Ipv4Addr, path::Path};

use serde_json::json;
use weir_testkit::*;

pub const TOKENS_FILE: &str = "tokens";
const TOKENS: usize = 1100;
const BANS: u32 = 10_000;

/// Also writes the viewers' tokens to the folder.
pub fn start(variables: &[(&str, &str)], folder: &Path) -> Node {
    let key = SigningKey::new("RS256", "bench");
    let token = |number| key.sign(json!({"play": ["*"], "sub": format!("viewer-{number}"), "jti": number})) + "\n";
    fs::write(folder.join(TOKENS_FILE), (0..TOKENS).map(token).collect::<String>()).unwrap();
    let keys = folder.join("keys.pem");
    fs::write(&keys, &key.public_pem).unwrap();
    let node = Node::start(
        &[variables, &[("WEIR_PUBLIC_PLAY", "false"), ("WEIR_JWKS_FILE", keys.to_str().unwrap())]].concat(),
    );
    for number in 0..BANS {
        let mut ban = match number % 4 {
            0 => json!({"address": format!("{}/{}", Ipv4Addr::from(10 << 24 | number << 8), 24 + number % 9)}),
            1 => json!({"jti": format!("leaked-{number}")}),
            2 => json!({"sub": format!("banned-{number}")}),
            _ => json!({"stream": format!("pirate-{number}")}),
        };
        ban["duration"] = "1h".into();
        assert_eq!(node.post("bans", &ban).status, 201);
    }
    node
}
