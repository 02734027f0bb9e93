//! Runs each file of `web/tests` in a network of its own, so that one runner schedules and reports every test.

use std::{fs, process::Command};

use weir_testkit::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/web/tests");

fn run_file(name: &str) {
    let mut command = Command::new(format!("{FOLDER}/isolated.sh"));
    command.args(["node", "--test", "--test-force-exit", "--test-reporter=spec", &format!("tests/{name}.test.js")]);
    println!("{}", run(command.current_dir(format!("{FOLDER}/..")).env("WEIR", weir().get_program())));
}

macro_rules! files {
    ($($name:ident),*) => {
        $(#[test]
        fn $name() {
            run_file(stringify!($name));
        })*

        #[test]
        fn every_file_is_listed() {
            for entry in fs::read_dir(FOLDER).unwrap() {
                let file = entry.unwrap().file_name().into_string().unwrap();
                let is_listed = |name| [$(stringify!($name)),*].contains(&name);
                assert!(file.strip_suffix(".test.js").is_none_or(is_listed), "add {file} to tests/browser/mod.rs");
            }
        }
    };
}
files!(
    choices,
    client,
    console,
    console_advice,
    console_pages,
    console_questions,
    console_screens,
    console_truth,
    dash,
    demo,
    encryption,
    hls,
    live,
    manual,
    openapi,
    playback,
    recipes,
    signaling,
    simulcast,
    timed,
    timing,
    transport,
    watch,
    whip
);
