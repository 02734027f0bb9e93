//! The faces: one folder for each protocol by which a stream comes in or goes out. None imports another.

pub mod fragments;
pub mod hls;
pub mod media_recorder;
pub mod progressive;
pub mod rtmp;
pub mod rtsp;
pub mod srt;
pub mod webrtc;
pub mod ws_frames;

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    /// Cargo keeps the crates apart, but not the folders of one crate.
    #[test]
    fn no_face_imports_another() {
        let folders = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap();
        let files: Vec<_> = folders.flat_map(|face| fs::read_dir(face.unwrap().path())).flatten().collect();
        assert!(files.len() > 20);
        for path in files.into_iter().map(|file| file.unwrap().path()) {
            let text = fs::read_to_string(&path).unwrap();
            let way_out = if path.ends_with("mod.rs") { "super::" } else { "super::super" };
            assert!(!text.contains("crate::") && !text.contains(way_out), "{} leaves its folder", path.display());
        }
    }
}
