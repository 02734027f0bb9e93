//! `weir config`

use std::path;

use anyhow::{Context, Result, anyhow, ensure};
use weir_config::{Capacity, Loaded, Origin, Settings, Sources};
use weir_core::{
    access::{countries, jwks},
    content_keys,
    ffmpeg::Ffmpeg,
};
use weir_protocol::control::{Profile, Resolution};

use super::terminal::print;
use crate::server::CertificateFiles;

pub fn run(sources: &Sources) -> Result<()> {
    let loaded = sources.load()?;
    crate::faces::check_for_serving(&loaded)?;
    let assignments: Vec<_> = loaded
        .entries
        .iter()
        .map(|entry| format!("{} = {}", entry.spec.key, serde_json::json!(entry.shown())))
        .collect();
    let lines = assignments.into_iter().zip(&loaded.entries).map(|(assignment, entry)| match &entry.origin {
        Origin::Default => assignment,
        origin => format!("{assignment:47} # from {origin}"),
    });
    print(&lines.collect::<Vec<_>>().join("\n"))?;
    let settings = &loaded.settings;
    let checks = [
        check_profile(settings),
        check_certificate(CertificateFiles::public(settings)),
        check_certificate(CertificateFiles::admin(settings)),
        check_ffmpeg(&loaded),
        jwks::check_file(settings),
        countries::check_file(settings),
        content_keys::check_settings(settings),
        check_data_dir(settings),
    ];
    let faults: Vec<_> = checks.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")).collect();
    ensure!(faults.is_empty(), faults.join("\n"));
    Ok(())
}

/// A node leaves out what it cannot read of these, as it does with an application's answer.
fn check_profile(settings: &Settings) -> Result<()> {
    let profile = Profile::parse(&settings.channel_resolutions, "", &settings.channel_previews);
    let entries = settings.channel_resolutions.split(',').map(str::trim);
    let sizes: Vec<_> = entries.filter(|entry| !entry.is_empty() && !entry.eq_ignore_ascii_case("original")).collect();
    if let Some(bad) = sizes.iter().find(|size| Resolution::parse(size).is_none()) {
        return Err(anyhow!("channel.resolutions has {bad:?}; write ORIGINAL, or a size such as 1280x720-30~3000"));
    }
    ensure!(
        sizes.len() == profile.resolutions.len(),
        "channel.resolutions may have {} sizes",
        profile.resolutions.len()
    );
    let previews = settings.channel_previews.trim();
    ensure!(
        profile.previews.is_some() || previews.is_empty() || previews.eq_ignore_ascii_case("false"),
        "channel.previews cannot be read; write a size and seconds, such as 256x144,3"
    );
    Ok(())
}

/// A folder that does not exist yet is made in the nearest one that does.
pub(super) fn check_data_dir(settings: &Settings) -> Result<()> {
    let folder = path::absolute(&settings.data_dir)?;
    let nearest = folder.ancestors().find(|path| path.exists()).unwrap_or(&folder);
    tempfile::Builder::new().prefix(".").tempfile_in(nearest).map(drop).map_err(|error| {
        anyhow!("cannot write in data_dir {}: {}; set WEIR_DATA_DIR to a folder that can keep rules, bans, usage and recordings", folder.display(), error.kind())
    })
}

fn check_certificate(files: Option<CertificateFiles>) -> Result<()> {
    files.map_or(Ok(()), |files| files.load().map(drop))
}

/// A node may do without ffmpeg, unless a setting counts on it.
fn check_ffmpeg(loaded: &Loaded) -> Result<()> {
    let settings = &loaded.settings;
    let is_named = !loaded.is_default("ffmpeg") && settings.ffmpeg.as_os_str() != "off";
    let has_own_codec = settings.encoder_capacity != Capacity::Off
        && !(loaded.is_default("encoder.codec") && loaded.is_default("encoder.preset"));
    if !is_named && !has_own_codec && matches!(settings.encoder_capacity, Capacity::ByCores | Capacity::Off) {
        return Ok(());
    }
    let ffmpeg = Ffmpeg::find(&settings.ffmpeg).with_context(|| {
        format!("ffmpeg is not found as {}; install it, or set WEIR_FFMPEG", settings.ffmpeg.display())
    })?;
    let codec = &settings.encoder_codec.0;
    let preset = &settings.encoder_preset.0;
    let trial = if has_own_codec { ffmpeg.try_encoder(codec, preset) } else { Ok(()) };
    trial.with_context(|| format!("ffmpeg cannot encode with encoder.codec {codec} and encoder.preset {preset}"))
}
