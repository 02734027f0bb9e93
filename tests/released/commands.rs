//! Commands, flags, settings, and the tokens and keys that users hold.

use std::{fs, path::Path, process::Command};

use weir_testkit::*;

use super::{INPUTS, Listing, Version, expect_kept, fixture, releases};

/// Each entry under a heading of `--help`, on one line.
fn entries(help: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    let described = help.split("\nExample").next().unwrap();
    for line in described.lines().filter(|line| line.starts_with("  ")) {
        let words = line.split_whitespace().collect::<Vec<_>>().join(" ");
        let continues_an_entry = line.starts_with("       ");
        match entries.last_mut().filter(|_| continues_an_entry) {
            Some(entry) => *entry += &format!(" {words}"),
            None => entries.push(words),
        }
    }
    entries
}

/// Each command's flags, with their variables, defaults and choices.
pub fn flags(version: &Version) -> Listing {
    let mut listing = Listing::new();
    let overview = entries(&run(version.command().arg("-h")));
    let names = overview.iter().map(|entry| entry.split(' ').next().unwrap());
    let commands = names.filter(|name| !name.starts_with('-') && *name != "help");
    // Only the long help has every setting, and only the short one has the choices on one line.
    for (command, help) in commands.flat_map(|command| [(command, "-h"), (command, "--help")]) {
        let mut position = 0;
        for entry in entries(&run(version.command().env_clear().args([command, help]))) {
            let mut spellings: Vec<_> =
                entry.split([' ', ',']).take_while(|word| word.is_empty() || word.starts_with('-')).collect();
            spellings.retain(|word| !word.is_empty());
            let name = spellings.last().map(|flag| flag.to_string()).unwrap_or_else(|| {
                position += 1;
                format!("argument {position}")
            });
            listing.extend(spellings.iter().map(|spelling| format!("{command} {spelling}")));
            for kind in ["env", "default", "possible values"] {
                let Some((_, rest)) = entry.split_once(&format!("[{kind}: ")) else { continue };
                let values = rest.split(']').next().unwrap().split(", ");
                listing.extend(values.map(|value| format!("{command} {name}, {kind}: {value}")));
            }
        }
    }
    listing
}

/// The settings of `inputs/weir.toml` as variables.
fn variables_of_file() -> Vec<(String, String)> {
    let mut variables = Vec::new();
    let mut section = String::new();
    for line in fs::read_to_string(Path::new(INPUTS).join("weir.toml")).unwrap().lines() {
        if line.starts_with('[') {
            section = format!("{}_", line.trim_matches(['[', ']']));
        } else if let Some((key, value)) = line.split_once(" = ") {
            variables.push((format!("WEIR_{section}{key}").to_uppercase(), value.replace(['"', '[', ']'], "")));
        }
    }
    variables
}

/// What is in force by default, and from each way of giving settings.
pub fn settings(version: &Version) -> Listing {
    let mut listing = Listing::new();
    let mut list = |source: &str, give: &dyn Fn(&mut Command) -> &mut Command| {
        let ran = give(version.command().env_clear().current_dir(INPUTS).arg("config")).output().unwrap();
        // The inputs name a certificate and an ffmpeg that do not exist, which is said after the settings.
        let errors = String::from_utf8(ran.stderr).unwrap();
        assert!(
            errors.lines().all(|line| line.contains("cannot read tls.cert") || line.contains("ffmpeg")),
            "{errors}"
        );
        let output = String::from_utf8(ran.stdout).unwrap();
        let in_force = output.lines().filter(|line| source == "default" || line.contains(" # from "));
        listing.extend(in_force.map(|line| format!("{source}: {}", line.split(" # from ").next().unwrap().trim())));
    };
    list("default", &|command| command);
    list("weir.toml", &|command| command.args(["--config", "weir.toml"]));
    list("variables", &|command| command.envs(variables_of_file()));
    for file in ["fragments.env", "webrtc.env", "channels.env"] {
        list(file, &|command| command.args(["--env-file", file]));
    }
    listing
}

/// For the stream `one`, under the tests' secret.
pub fn credentials(version: &Version) -> Listing {
    let sign = |arguments: &str| {
        let mut command = version.command();
        command.arg("token").args(arguments.split(' ')).args(["one", "--expires-in", "100years"]);
        format!("{arguments}: {}", run(&mut command).trim())
    };
    ["key", "publish --form subject", "publish --form sid", "play --form subject", "play --form sid"].map(sign).into()
}

#[test]
fn every_command_and_flag_is_kept() {
    expect_kept("flags.txt", &flags(&Version::today()));
}

#[test]
fn every_default_and_every_setting_of_a_file_or_a_variable_is_read_as_it_was() {
    expect_kept("settings.txt", &settings(&Version::today()));
}

#[test]
fn released_tokens_and_keys_still_open_a_node() {
    let node = Node::start(&[("WEIR_ENCODING", "off")]);
    let credentials = Listing::from_iter(
        releases()
            .iter()
            .flat_map(|release| Vec::from_iter(fixture(release, "credentials.txt").lines().map(String::from))),
    );
    assert!(credentials.len() >= 5);
    for (kind, credential) in credentials.iter().map(|line| line.split_once(": ").unwrap()) {
        if kind == "key" {
            Control::connect(&node, "rtmp", &[]).request("one", credential).expect("PUBLISH-ACCEPT");
        } else {
            let action = if kind.starts_with("publish") { "PUSH" } else { "PULL" };
            let mut client = node.connect();
            client.say(&format!("{action}:stream=one&auth={credential}"));
            client.expect("OK");
        }
    }
}
