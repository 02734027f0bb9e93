//! What a release offered must go on working. Each part of the surface is listed, a fact to a line, by code that
//! runs on any version. `fixtures/` holds a folder for each release, and today's must have each of their lines.

mod client;
mod commands;
mod helm;
mod recording;
mod redis;
mod routes;
mod scene;
mod stored;

use std::{
    collections::BTreeSet,
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
use weir_testkit::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/fixtures");
/// Files as an operator writes them.
const INPUTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/inputs");

type Listing = BTreeSet<String>;

/// A binary, and the source that it was built from.
struct Version {
    program: PathBuf,
    source: PathBuf,
}

impl Version {
    fn today() -> Self {
        Self { program: weir().get_program().into(), source: env!("CARGO_MANIFEST_DIR").into() }
    }

    fn command(&self) -> Command {
        weir_at(&self.program)
    }

    fn start(&self, variables: &[(&str, &str)]) -> Node {
        let srt = format!("127.0.0.1:{}", free_port());
        Node::start_command(self.command(), free_port(), &[&[("WEIR_SRT_LISTEN", &srt[..])], variables].concat())
    }
}

/// The path and the type of each value. A null says nothing of its type, and so is passed over.
fn list_fields(path: &str, value: &Value, listing: &mut Listing) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, field)| list_fields(&format!("{path}.{name}"), field, listing))
        }
        Value::Array(items) => items.iter().for_each(|item| list_fields(&format!("{path}[]"), item, listing)),
        Value::String(_) => _ = listing.insert(format!("{path}: string")),
        Value::Number(_) => _ = listing.insert(format!("{path}: number")),
        Value::Bool(_) => _ = listing.insert(format!("{path}: boolean")),
        Value::Null => {}
    }
}

/// The folder of each release, oldest first.
fn releases() -> Vec<PathBuf> {
    let mut folders: Vec<_> = fs::read_dir(FIXTURES).unwrap().map(|folder| folder.unwrap().path()).collect();
    let version = |folder: &Path| folder.file_name().unwrap().to_str().unwrap().to_owned();
    folders.sort_by_key(|folder| Vec::from_iter(version(folder).split('.').map(|part| part.parse::<u32>().unwrap())));
    assert!(folders.len() >= 2);
    folders
}

fn fixture(release: &Path, name: &str) -> String {
    fs::read_to_string(release.join(name)).unwrap()
}

fn copy_folder(from: &Path, to: &Path) {
    run(Command::new("cp").arg("-R").arg(from.join(".")).arg(to));
}

#[track_caller]
fn expect_kept(name: &str, today: &Listing) {
    for release in releases() {
        let released = fixture(&release, name);
        assert!(!released.trim().is_empty(), "{name} is empty");
        let lost: Vec<_> = released.lines().filter(|line| !today.contains(*line)).collect();
        assert!(lost.is_empty(), "these lines of {:?} no longer hold:\n{}", release.join(name), lost.join("\n"));
    }
}

#[test]
#[should_panic = "no longer hold:\nplay: function"]
fn a_line_that_is_lost_fails_and_one_that_is_added_does_not() {
    let released: String = releases().iter().map(|release| fixture(release, "client.txt")).collect();
    let mut today: Listing = released.lines().chain(["later: function"]).map(String::from).collect();
    expect_kept("client.txt", &today);
    today.remove("play: function");
    expect_kept("client.txt", &today);
}

#[test]
#[ignore = "it rewrites the fixtures; scripts/fixtures runs it"]
fn make_fixtures() {
    let path = |name| env::var_os(name).expect(name).into();
    let release = Version { program: path("OLDER_WEIR"), source: path("OLDER_SOURCE") };
    let folder = Path::new(FIXTURES).join(run(release.command().arg("--version")).trim().trim_start_matches("weir "));
    if folder.exists() {
        fs::remove_dir_all(&folder).unwrap();
    }
    fs::create_dir(&folder).unwrap();
    let write = |name: &str, text: String| fs::write(folder.join(name), text + "\n").unwrap();
    let write_listing = |name: &str, listing: Listing| write(name, Vec::from_iter(listing).join("\n"));
    write_listing("flags.txt", commands::flags(&release));
    write_listing("settings.txt", commands::settings(&release));
    write_listing("credentials.txt", commands::credentials(&release));
    write_listing("client.txt", client::exports(&release));
    write_listing("helm.txt", helm::effects(&release));
    fs::copy(release.source.join("helm/values.yaml"), folder.join("values.yaml")).unwrap();
    write_listing("openapi.txt", routes::openapi(&release));
    write_listing("metrics.txt", routes::metrics(&release));
    write_listing("routes.txt", routes::answers(&release));
    write("redis.json", format!("{:#}", redis::dump(&release)));
    recording::make(&release, &folder);
    stored::make(&release, &folder);
}
