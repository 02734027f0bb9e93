//! Takes hls.js from npm, at the version in `web/package-lock.json`, for the node to serve to its player.
//!
//! The build fails if that does not work, unless `WITHOUT_HLS_JS=1` asks for a player that does without it.

use std::{
    env, fs,
    io::{self, Write},
    path::{Path, PathBuf},
    process::{self, Command},
};

use flate2::{Compression, write::GzEncoder};

const MANIFESTS: [&str; 3] = ["package.json", "package-lock.json", ".npmrc"];
/// The folders that `src/pages.rs` embeds.
const EMBEDDED: [&str; 3] = ["client", "console", "watch"];

fn main() -> io::Result<()> {
    let watch = |name: &str| println!("cargo::rerun-if-changed=web/{name}");
    println!("cargo::rerun-if-env-changed=WITHOUT_HLS_JS");
    MANIFESTS.into_iter().for_each(watch);
    // The compiler notices a changed file, but not a new one. A debug build reads them from the disk.
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_none() {
        EMBEDDED.into_iter().for_each(watch);
    }

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));
    let is_left_out = env::var_os("WITHOUT_HLS_JS").is_some_and(|value| value == "1");
    let script = if is_left_out { Ok(String::new()) } else { install_hls_js(&out.join("npm")) };
    let script = script.unwrap_or_else(|error| {
        eprintln!("weir's player needs hls.js, which the build takes from npm, but {error}");
        eprintln!("Install npm, which comes with Node.js, let it reach its registry, and build again.");
        eprintln!("Or set WITHOUT_HLS_JS=1, for a player without rewind, renditions, subtitles and encrypted streams.");
        process::exit(1)
    });
    let mut compressed = GzEncoder::new(Vec::new(), Compression::best());
    compressed.write_all(script.as_bytes())?;
    fs::write(out.join("hls.js.gz"), compressed.finish()?)?;
    fs::write(out.join("hls.js"), script)
}

/// It installs into a folder of its own, since `web/node_modules` may be missing or in the making.
fn install_hls_js(folder: &Path) -> io::Result<String> {
    fs::create_dir_all(folder)?;
    for name in MANIFESTS {
        fs::copy(Path::new("web").join(name), folder.join(name))?;
    }
    let options =
        ["--omit=dev", "--ignore-scripts", "--prefer-offline", "--fetch-retries=1", "--no-audit", "--no-fund"];
    let output = Command::new("npm").arg("ci").args(options).current_dir(folder).output();
    let output = output.map_err(|error| io::Error::other(format!("npm cannot be run: {error}")))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("npm failed: {}", Vec::from_iter(complaint.lines().take(3)).join(" "))));
    }
    let read = |name| fs::read_to_string(folder.join("node_modules/hls.js").join(name));
    let script = read("dist/hls.min.mjs")?;
    // The source map is not served.
    let code = script.split("//# sourceMappingURL=").next().unwrap_or_default();
    Ok(format!("/*! hls.js\n{}*/\n{code}", read("LICENSE")?.replace("*/", "* /")))
}
