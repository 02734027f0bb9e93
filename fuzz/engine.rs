//! Runs the target that `FUZZ_TARGET` names, after writing its first inputs to `FUZZ_CORPUS`.
#![no_main]

use std::{env, fs, path::PathBuf, sync::LazyLock};

use weir_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(name.len().min(1) as i32)
    })
});

fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let corpus = PathBuf::from(env::var("FUZZ_CORPUS").unwrap());
    seeds.iter().enumerate().for_each(|(index, seed)| fs::write(corpus.join(format!("seed-{index}")), seed).unwrap());
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
